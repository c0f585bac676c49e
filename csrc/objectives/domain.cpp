#include "objectives/domain.h"

#include <cmath>

#include "gradients/failures.h"

namespace cacute::detail {
namespace {

std::exception_ptr suspect_error_of(const std::function<void()>& evaluate) {
  try {
    evaluate();
  } catch (const std::exception& error) {
    if (!may_be_caused_by(error, Cause::OutsideDomain)) {
      throw;
    }
    return std::current_exception();
  }
  return nullptr;
}

}  // namespace

std::exception_ptr domain_error_of(const std::function<void()>& at_trial,
                                   const std::function<void()>& at_start) {
  std::exception_ptr error = suspect_error_of(at_trial);
  if (error && (!suspect_error_of(at_trial) || suspect_error_of(at_start))) {
    std::rethrow_exception(error);
  }
  return error;
}

void DomainEdge::note_error(const std::exception_ptr& error) {
  if (!first_error_) {
    first_error_ = error;
  }
}

void DomainEdge::note_change(double change, double rounding) {
  has_seen_change_ = has_seen_change_ || (std::isfinite(change) && std::abs(change) > rounding);
}

void DomainEdge::throw_if_blocking() const {
  if (first_error_ && !has_seen_change_) {
    std::rethrow_exception(first_error_);
  }
}

}  // namespace cacute::detail

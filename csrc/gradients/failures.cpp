#include "gradients/failures.h"

#include <atomic>

#include "libtorch/out_of_memory.h"

namespace cacute::detail {
namespace {

std::atomic<CauseFilter> cause_filter{nullptr};

}  // namespace

bool may_be_caused_by(const std::exception& error, Cause cause) {
  const CauseFilter rules_out = cause_filter.load();
  return !is_out_of_memory(error) && (rules_out == nullptr || !rules_out(error, cause));
}

bool may_be_caused_by(const std::exception_ptr& error, Cause cause) {
  try {
    std::rethrow_exception(error);
  } catch (const std::exception& standard) {
    return may_be_caused_by(standard, cause);
  } catch (...) {
    return false;
  }
}

void set_cause_filter(CauseFilter rules_out) {
  cause_filter = rules_out;
}

}  // namespace cacute::detail

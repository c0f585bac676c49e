#include "gradients/failures.h"

#include <c10/util/Exception.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <new>
#include <string>

#include "base/errors.h"

namespace cacute::detail {
namespace {

std::atomic<CauseFilter> cause_filter{nullptr};

bool is_out_of_memory(const std::exception& error) {
  if (dynamic_cast<const c10::OutOfMemoryError*>(&error) != nullptr ||
      dynamic_cast<const std::bad_alloc*>(&error) != nullptr) {
    return true;
  }
  // The host's allocator, MPS, cuBLAS and cuDNN throw plain errors.
  constexpr std::array kPhrases{"out of memory", "not enough memory", "can't allocate memory",
                                "ALLOC_FAILED", "ALLOCATION_FAILED"};
  const std::string message = headline(error);
  return std::any_of(kPhrases.begin(), kPhrases.end(),
                     [&](const char* phrase) { return message.find(phrase) != std::string::npos; });
}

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

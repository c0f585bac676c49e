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

std::atomic<ExceptionFilter> pass_through_filter{nullptr};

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

bool may_be_missing_derivative(const std::exception& error) {
  const ExceptionFilter filter = pass_through_filter.load();
  return !is_out_of_memory(error) && (filter == nullptr || !filter(error));
}

void set_pass_through_filter(ExceptionFilter filter) {
  pass_through_filter = filter;
}

}  // namespace cacute::detail

#pragma once

#include <c10/util/Exception.h>

#include <algorithm>
#include <array>
#include <new>
#include <string>

#include "base/errors.h"

namespace cacute::detail {

inline bool is_out_of_memory(const std::exception& error) {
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

}  // namespace cacute::detail

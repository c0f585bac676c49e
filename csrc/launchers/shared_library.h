#pragma once

#include <ATen/DynamicLibrary.h>

#include <string>

namespace cacute::detail {

/// A library of CUDA's, which is loaded when it is needed, so that a build needs no toolkit.
/// LibTorch does the loading, and so finds the copy that came with it.
class SharedLibrary {
 public:
  explicit SharedLibrary(const std::string& name)
      : library_(name.c_str(), /*alt_name=*/nullptr, /*leak_handle=*/true) {}

  /// The arguments must have exactly the types of its parameters.
  template <typename Result = int, typename... Arguments>
  Result call(const char* function, Arguments... arguments) {
    return reinterpret_cast<Result (*)(Arguments...)>(library_.sym(function))(arguments...);
  }

 private:
  at::DynamicLibrary library_;
};

}  // namespace cacute::detail

#pragma once

#include <ATen/core/Tensor.h>

#include <map>
#include <string>

namespace cacute {

/// What a mini-batch method has learned about one parameter.
struct ParameterState {
  std::map<std::string, double> numbers;
  /// Each has the parameter's shape.
  std::map<std::string, at::Tensor> tensors;
};

}  // namespace cacute

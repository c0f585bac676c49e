#pragma once

#include <ATen/core/Tensor.h>

#include <map>
#include <string>

namespace cacute {

/// What a mini-batch method has learned about one parameter.
struct ParameterState {
  std::map<std::string, double> numbers;
  /// The method declares their shapes. Adam's moments have the parameter's.
  std::map<std::string, at::Tensor> tensors;
};

}  // namespace cacute

#pragma once

// What the Python extension needs of PyTorch's own binding. The library does not include this.

#include <torch/csrc/Exceptions.h>
#include <torch/csrc/autograd/python_variable.h>
#include <torch/csrc/utils/pybind.h>

#include <optional>

namespace cacute::detail {

/// Turns a function's LibTorch errors and warnings into Python's.
using torch::wrap_pybind_function;

inline bool is_tensor(const pybind11::handle& value) {
  return THPVariable_Check(value.ptr());
}

/// The Python exception that an error carries, if any. It needs the GIL.
inline std::optional<pybind11::error_already_set> raised_in_python(const std::exception& error) {
  if (const auto* raised = dynamic_cast<const pybind11::error_already_set*>(&error)) {
    return *raised;
  }
  // This is how autograd's engine passes on what a hook raised.
  if (const auto* raised = dynamic_cast<const python_error*>(&error)) {
    python_error(*raised).restore();
    return pybind11::error_already_set();
  }
  return std::nullopt;
}

}  // namespace cacute::detail

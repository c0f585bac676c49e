#pragma once

#include <pybind11/numpy.h>

#include <algorithm>
#include <utility>
#include <vector>

#include "conversions.h"
#include "libtorch/tensor_internals.h"

namespace cacute {

inline at::Tensor tensor_from(const py::array_t<double, py::array::c_style>& array) {
  at::Tensor tensor = detail::undispatched_empty(
      std::vector<std::int64_t>(array.shape(), array.shape() + array.ndim()), at::kDouble);
  std::copy_n(array.data(), array.size(), tensor.data_ptr<double>());
  return tensor;
}

/// Calls a `Model` of python/cacute/_models.py, which must outlive this.
class ModelCalls {
 public:
  ModelCalls(py::handle model, const char* caller) : model_(model), caller_(caller) {}

  at::Tensor operator()(const at::Tensor& x, const std::vector<at::Tensor>& args) const {
    const py::gil_scoped_acquire lock;
    return to_residuals(model_(x, args), x.size(0), caller_);
  }

  // A small model in NumPy takes a few microseconds, so its arrays go by the shortest way.
  at::Tensor operator()(const at::Tensor& x) {
    using Array = py::array_t<double, py::array::c_style>;
    const py::gil_scoped_acquire lock;
    if (!on_arrays_ || !detail::is_plain_float64(x)) {
      at::Tensor output = to_residuals(model_(x), 0, caller_);
      if (std::exchange(is_first_call_, false)) {
        const py::object on_arrays = model_.attr("on_plain_arrays");
        on_arrays_ = on_arrays.is_none() ? py::handle() : py::handle(on_arrays);
      }
      return output;
    }
    const py::object value = on_arrays_(Array(x.sizes().vec(), x.data_ptr<double>()));
    // A subclass may have a mask.
    const bool is_plain = Array::check_(value) && !py::hasattr(value, "mask");
    return is_plain ? tensor_from(py::reinterpret_borrow<Array>(value))
                    : to_residuals(model_.attr("for_core")(value), 0, caller_);
  }

 private:
  py::handle model_;
  const char* caller_;
  /// The model holds it.
  py::handle on_arrays_;
  bool is_first_call_ = true;
};

template <typename Function>
Function to_function(const py::handle& model, const char* caller) {
  return model.is_none() ? Function() : Function(ModelCalls(model, caller));
}

}  // namespace cacute

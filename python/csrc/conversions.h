#pragma once

// Python's objects in the core's terms, and back.

#include <cacute/registry.h>
#include <pybind11/stl.h>

#include <functional>
#include <memory>

#include "gradients/reducing_wrapper.h"
#include "libtorch/python_internals.h"
#include "optimizer/groups.h"
#include "tensors/sharding.h"

namespace cacute {

namespace py = pybind11;

OptionValue to_option(const py::handle& value);

/// The tensors of a bound that is given for each entry. Empty for a number, or another option.
std::vector<at::Tensor> to_entry_bounds(const std::string& name, const py::handle& value);

/// One tensor from what a function returned: a tensor, an array, or a list of them. `fits` is the
/// size of the batch, or 0 outside one.
at::Tensor to_residuals(const py::object& value, std::int64_t fits, const char* caller);

/// The numbers and tensors of a dict.
ParameterState to_parameter_state(const py::handle& entry);

py::dict to_dict(const ParameterState& state);

/// From Python's `Sharding`, which must outlive the result.
detail::Sharding to_sharding(const py::handle& sharding);

/// Python's `Backward`, which must outlive it. Its calls take the GIL.
class PythonWrapper : public detail::ReducingWrapper {
 public:
  explicit PythonWrapper(py::handle backward) : backward_(backward) {}

  void watch(const detail::Tensors& leaves, std::function<void(std::size_t)> receive) override;
  void stop_watching() noexcept override;
  void backward(const at::Tensor& loss) override;
  at::Tensor finish(const at::Tensor& loss) override;

 private:
  py::handle backward_;
  /// Shared with Python's hooks, which stay until the step returns. Empty when nobody watches.
  std::shared_ptr<std::function<void(std::size_t)>> receive_;
};

/// None leaves the field as it is.
template <typename Field>
void read_field(const py::dict& given, const char* name, Field& field) {
  try {
    if (!given[name].is_none()) {
      field = given[name].cast<Field>();
    }
  } catch (const py::cast_error&) {
    throw py::type_error(std::string("cacute: ") + name +
                         " has the wrong type: " + py::repr(given[name]).cast<std::string>());
  }
}

template <typename Work>
auto without_gil(const Work& work) {
  const py::gil_scoped_release unlock;
  return work();
}

}  // namespace cacute

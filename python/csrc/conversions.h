#pragma once

// Python's `param_groups` and `state` in the core's terms, and back.

#include <cacute/registry.h>
#include <pybind11/stl.h>

#include "libtorch/python_internals.h"
#include "optimizer/groups.h"
#include "tensors/sharding.h"

namespace cacute {

namespace py = pybind11;

OptionValue to_option(const py::handle& value);

/// Keys that are no options, such as a scheduler's, are ignored.
std::unique_ptr<OptionSet> to_options(const MethodEntry& method, const py::handle& group);

/// Checked.
detail::Groups to_groups(const MethodEntry& method, const py::list& param_groups);

/// The numbers and tensors of a dict.
ParameterState to_parameter_state(const py::handle& entry);

py::dict to_dict(const ParameterState& state);

/// From Python's `Sharding`, which must outlive the result.
detail::Sharding to_sharding(const py::handle& sharding);

/// Python's `state` is what counts, since users edit it. The core borrows it while this lives.
class BorrowedStates {
 public:
  BorrowedStates(Optimizer& optimizer, const py::list& param_groups, const py::dict& state);
  BorrowedStates(const BorrowedStates&) = delete;
  BorrowedStates& operator=(const BorrowedStates&) = delete;
  ~BorrowedStates() { optimizer_.state().clear(); }

  /// Writes what the core holds now into Python's.
  void write_back() const;

 private:
  Optimizer& optimizer_;
  py::list parameters_;
  py::dict state_;
};

}  // namespace cacute

#pragma once

#include <cacute/optimizer.h>

#include <cstddef>
#include <utility>
#include <vector>

#include "libtorch/python_internals.h"
#include "optimizer/parameter_states.h"

namespace cacute {

/// Python's `state` is what counts, since users edit it. While this lives, the core steps on the
/// declared fields of that dict, without the GIL. Other keys are left alone.
class LentStates : public detail::ParameterStates {
 public:
  LentStates(Optimizer& optimizer, const pybind11::list& param_groups, pybind11::dict state);
  LentStates(const LentStates&) = delete;
  LentStates& operator=(const LentStates&) = delete;
  ~LentStates() override;

  detail::FieldValues draft_for(const detail::ParameterView& view,
                                const detail::StateLayout& layout) override;
  void keep(const detail::ParameterViews& views, const detail::StateLayout& layout) override;

  /// Writes what a step has kept into the dict. An interrupt is raised once all of it is written.
  void write_back() const;

 private:
  /// A parameter's dict, or null, and what it held.
  struct Entry {
    pybind11::object dict;
    detail::FieldValues values;
  };

  detail::FieldValues read(const pybind11::handle& entry, std::size_t position) const;
  void write(std::size_t position, const detail::FieldValues& values) const;

  Optimizer& optimizer_;
  const detail::StateLayout& layout_;
  pybind11::dict state_;
  pybind11::list parameters_;
  /// In the layout's order.
  std::vector<pybind11::str> number_names_;
  std::vector<pybind11::str> tensor_names_;
  /// By position.
  std::vector<Entry> entries_;
  std::vector<std::pair<std::size_t, detail::FieldValues>> kept_;
  detail::ParameterStates* lent_before_ = nullptr;
};

}  // namespace cacute

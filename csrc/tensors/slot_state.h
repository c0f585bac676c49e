#pragma once

#include <ATen/core/Tensor.h>
#include <cacute/parameter_state.h>

#include <cstddef>
#include <optional>
#include <vector>

#include "tensors/state_layout.h"

namespace cacute::detail {

/// The values of one parameter's fields, in the layout's order. Any may be missing.
struct FieldValues {
  /// With all missing.
  explicit FieldValues(const StateLayout& layout)
      : numbers(layout.numbers.size()), tensors(layout.tensors.size()) {}
  /// Names that the layout does not declare are left out.
  FieldValues(const StateLayout& layout, const ParameterState& named);

  /// Sets or erases each declared name, and leaves the others.
  void write_to(ParameterState& named, const StateLayout& layout) const;
  bool are_all_missing() const;

  std::vector<std::optional<double>> numbers;
  std::vector<at::Tensor> tensors;
};

/// 0 if the stored state lacks it.
inline double number_in(const ParameterState& state, const NumberField& field) {
  const auto found = state.numbers.find(field.name);
  return found == state.numbers.end() ? 0 : found->second;
}

/// The parameter that a state must fit.
struct StateOwner {
  const OptionSet& options;
  std::size_t position;
  /// This rank's part of it.
  const at::Tensor& part;
  at::IntArrayRef whole_shape;
  bool is_from_checkpoint = false;
};

/// A parameter's state, which is known to fit, and is read by field.
class SlotState {
 public:
  SlotState() = default;
  /// Throws if the values do not fit. Missing numbers become 0, and missing tensors stay undefined.
  SlotState(const StateLayout& layout, FieldValues values, const StateOwner& owner);

  double& operator[](const NumberField& field) { return numbers_[index_of(field)]; }
  double operator[](const NumberField& field) const { return numbers_[index_of(field)]; }
  at::Tensor& operator[](const TensorField& field);
  const at::Tensor& operator[](const TensorField& field) const;

  /// Makes it the state of a new parameter. No tensor is written.
  void clear();

  FieldValues values() const;

 private:
  std::size_t index_of(const NumberField& field) const;

  const StateLayout* layout_ = nullptr;
  std::vector<double> numbers_;
  std::vector<at::Tensor> tensors_;
};

}  // namespace cacute::detail

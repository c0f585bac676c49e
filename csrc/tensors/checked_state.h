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

/// From the numbers of a stored state. Those that it lacks are 0.
template <typename Record, std::size_t kCount>
Record record_in(const std::map<std::string, double>& numbers,
                 const std::array<RecordField<Record>, kCount>& fields) {
  Record record;
  for (const RecordField<Record>& one : fields) {
    const auto found = numbers.find(one.field.name);
    record.*one.member = found == numbers.end() ? 0 : found->second;
  }
  return record;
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
class CheckedState {
 public:
  CheckedState() = default;
  /// Throws if the values do not fit. Missing numbers become 0, and missing tensors stay undefined.
  CheckedState(const StateLayout& layout, FieldValues values, const StateOwner& owner);

  double& operator[](const NumberField& field) { return numbers_[index_of(field)]; }
  double operator[](const NumberField& field) const { return numbers_[index_of(field)]; }
  at::Tensor& operator[](const TensorField& field);
  const at::Tensor& operator[](const TensorField& field) const;

  template <typename Record, std::size_t kCount>
  Record read(const std::array<RecordField<Record>, kCount>& fields) const {
    Record record;
    std::size_t index = index_of(fields[0].field);
    for (const RecordField<Record>& one : fields) {
      record.*one.member = numbers_[index++];
    }
    return record;
  }
  template <typename Record, std::size_t kCount>
  void write(const std::array<RecordField<Record>, kCount>& fields, const Record& record) {
    std::size_t index = index_of(fields[0].field);
    for (const RecordField<Record>& one : fields) {
      numbers_[index++] = record.*one.member;
    }
  }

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

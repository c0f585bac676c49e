#pragma once

// How a mini-batch method declares its state. Each part of the method has a constant for each of
// its fields, and lists them in a `StateLayout`. Checking, saving, sharding and Python's `state`
// read that list, and know no name themselves.

#include <ATen/core/Tensor.h>
#include <cacute/options.h>

#include <array>
#include <cstdint>
#include <vector>

namespace cacute::detail {

/// What it means if a state has some fields, but not this one.
enum class IfMissing : std::uint8_t {
  /// Zero would silently undo what the other fields have learned.
  Refuse,
  StartAtZero,
  /// The method makes it again from the parameter. A tensor that does not fit counts as missing.
  Remake,
};

/// A number for each parameter: finite, not negative, and the same on every rank.
struct NumberField {
  const char* name;
  IfMissing if_missing = IfMissing::StartAtZero;
};

/// Such a number as a member of a struct. An array of these declares the whole struct.
template <typename Record>
struct RecordField {
  NumberField field;
  double Record::*member;
};

template <typename Record, std::size_t kCount>
std::vector<const NumberField*> fields_of(const std::array<RecordField<Record>, kCount>& record) {
  std::vector<const NumberField*> fields;
  fields.reserve(kCount);
  for (const RecordField<Record>& one : record) {
    fields.push_back(&one.field);
  }
  return fields;
}

enum class Placement : std::uint8_t {
  /// A rank has the entries for its own part of the parameter.
  Split,
  /// Every rank has all of it. The method must keep the copies equal.
  Replicated,
  /// A vector, of which each rank that shares the parameter has one run. The method itself makes it
  /// and checks it.
  Spread,
};

enum class Content : std::uint8_t {
  /// In at least float32.
  Numbers,
  /// 16 bits for each real entry: a bfloat16, or half of a float32 if the parameter is complex.
  Codes,
  /// Numbers that only a load brings, and that the method then converts.
  Loaded,
};

/// A tensor for each parameter, on its device, and zero at first.
struct TensorField {
  using Shape = std::vector<std::int64_t>;
  using ShapeRule = Shape (*)(at::IntArrayRef real_shape, const OptionSet& options);

  /// With the parameter's shape and layout, and complex if that is.
  static constexpr TensorField like_parameter(const char* name, IfMissing if_missing,
                                              bool (*is_needed)(const at::Tensor&) = nullptr) {
    return {name, Placement::Split, nullptr, if_missing, is_needed};
  }
  /// The same, where a missing one is made again.
  static constexpr TensorField like_parameter(const char* name, Content content) {
    return {name, Placement::Split, nullptr, IfMissing::Remake, nullptr, content};
  }
  /// Real and contiguous, with a shape that follows from the whole parameter's as real numbers, and
  /// from the method's options.
  static constexpr TensorField replicated(const char* name, ShapeRule shape, IfMissing if_missing,
                                          bool (*is_needed)(const at::Tensor&) = nullptr) {
    return {name, Placement::Replicated, shape, if_missing, is_needed};
  }
  /// `shape` gives the length that the whole vector has after a step.
  static constexpr TensorField spread(const char* name, ShapeRule shape,
                                      bool (*is_needed)(const at::Tensor&)) {
    return {name, Placement::Spread, shape, IfMissing::Remake, is_needed};
  }

  bool applies_to(const at::Tensor& parameter) const {
    return is_needed == nullptr || is_needed(parameter);
  }

  Shape whole_shape_for(const at::Tensor& part, at::IntArrayRef whole_shape,
                        const OptionSet& options) const {
    Shape real = whole_shape.vec();
    if (part.is_complex()) {
      real.push_back(2);
    }
    return shape_rule(real, options);
  }

  const char* name;
  Placement placement;
  ShapeRule shape_rule;
  IfMissing if_missing;
  /// Null if every parameter has the field.
  bool (*is_needed)(const at::Tensor& parameter);
  Content content = Content::Numbers;
};

struct StateLayout {
  std::vector<const NumberField*> numbers;
  std::vector<const TensorField*> tensors;
};

/// The state of a method that has both parts.
inline StateLayout operator+(StateLayout sum, const StateLayout& part) {
  const auto append = [](auto& list, const auto& more) {
    list.insert(list.end(), more.begin(), more.end());
  };
  append(sum.numbers, part.numbers);
  append(sum.tensors, part.tensors);
  return sum;
}

}  // namespace cacute::detail

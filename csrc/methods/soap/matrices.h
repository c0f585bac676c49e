#pragma once

// The whole matrices that one device works on, and where their entries lie.

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

#include "methods/soap/blocks.h"
#include "methods/soap/schedule.h"
#include "passes/passes.h"

namespace cacute::detail {

/// The strides of a parameter's matrices. The columns may come in runs, as the taps of each channel
/// of a convolution in channels-last.
struct MatrixLayout {
  static MatrixLayout contiguous(const BlockedShape& shape) {
    const std::int64_t columns = shape.sides[kColumnSide].length;
    return {shape.matrix_entries(), columns, 1, columns, 0};
  }
  /// Nothing if the tensor has gaps, or its columns need more strides.
  static std::optional<MatrixLayout> of(const at::Tensor& tensor, const BlockedShape& shape);

  std::int64_t matrix_stride = 0;
  std::int64_t row_stride = 0;
  std::int64_t column_stride = 0;
  std::int64_t columns_in_run = 0;
  std::int64_t run_stride = 0;
};

/// The blocks of one side of some matrices, in a vector.
struct Blocks {
  at::Tensor memory;
  std::int64_t first_entry = 0;
};
using Factor = std::array<Blocks, 2>;

Factor factor_in(const at::Tensor& vector, const BlockedShape& shape);

/// Some or all of a parameter's matrices.
struct Stack {
  BlockedShape shape;
  MatrixLayout layout;
  /// With the gradient and the moments. If `packed` is defined, the steps go there, in the same
  /// layout. Otherwise the values descend by them.
  Operands operands;
  Factor bases;
  Factor statistics;
  Schedule schedule;
  /// How many of the parameter's matrices come before these.
  std::int64_t first_matrix = 0;
};

struct Matrix {
  const Side& side(SideIndex which) const { return stack->shape.sides[which]; }
  at::TensorOptions options() const { return stack->operands.mean.options(); }
  Duties duties() const { return stack->schedule.duties_of(stack->first_matrix + index); }
  /// Its own blocks among those of the stack.
  Factor part_of(const Factor& factor) const;

  const Stack* stack = nullptr;
  std::int64_t index = 0;
};

/// A list for each device and dtype, with equal shapes next to each other.
std::vector<std::vector<Matrix>> matrices_by_kind(const std::vector<Stack>& stacks);

/// The operands that copy between a tensor and a buffer, for `Pass::Pack` and `Pass::Unpack`.
Operands copying(const at::Tensor& tensor, const at::Tensor& buffer, const Window& window,
                 kernels::Form form = kernels::Form::Itself);

}  // namespace cacute::detail

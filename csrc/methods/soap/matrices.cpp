#include "methods/soap/matrices.h"

#include <algorithm>
#include <map>
#include <tuple>

namespace cacute::detail {

std::optional<MatrixLayout> MatrixLayout::of(const at::Tensor& tensor, const BlockedShape& shape) {
  if (!suits_kernels(tensor)) {
    return std::nullopt;
  }
  // From the last dimension on, it takes those that one stride describes, up to so many entries.
  std::int64_t dim = tensor.dim() - 1;
  const auto take_run = [&](std::int64_t most) {
    Window::Axis run{1, {0, 0}};
    for (; dim >= 0 && run.size < most; --dim) {
      if (run.size == 1) {
        run.stride.own = tensor.stride(dim);
      } else if (tensor.size(dim) > 1 && tensor.stride(dim) != run.size * run.stride.own) {
        break;
      }
      run.size *= tensor.size(dim);
    }
    return run;
  };
  const std::int64_t length = shape.sides[kColumnSide].length;
  const Window::Axis columns = take_run(length);
  const Window::Axis runs = take_run(length / columns.size);
  const Window::Axis rows = take_run(shape.sides[kRowSide].length);
  const Window::Axis matrices = take_run(shape.matrices);
  if (columns.size * runs.size != length || matrices.size != shape.matrices) {
    return std::nullopt;
  }
  return MatrixLayout{matrices.stride.own, rows.stride.own, columns.stride.own, columns.size,
                      runs.stride.own};
}

Factor factor_in(const at::Tensor& vector, const BlockedShape& shape) {
  return {{{vector, 0}, {vector, shape.first_factor_entry(kColumnSide, 0)}}};
}

Factor Matrix::part_of(const Factor& factor) const {
  Factor own = factor;
  for (const SideIndex which : kBothSides) {
    own[which].first_entry += index * side(which).factor_entries();
  }
  return own;
}

std::vector<std::vector<Matrix>> matrices_by_kind(const std::vector<Stack>& stacks) {
  std::map<std::tuple<at::DeviceType, at::DeviceIndex, at::ScalarType>, std::vector<Matrix>> kinds;
  for (const Stack& stack : stacks) {
    const at::Tensor& mean = stack.operands.mean;
    std::vector<Matrix>& kind =
        kinds[{mean.device().type(), mean.device().index(), mean.scalar_type()}];
    for (std::int64_t index = 0; index < stack.shape.matrices; ++index) {
      kind.push_back({&stack, index});
    }
  }
  std::vector<std::vector<Matrix>> lists;
  lists.reserve(kinds.size());
  for (auto& [kind, matrices] : kinds) {
    std::stable_sort(matrices.begin(), matrices.end(), [](const Matrix& a, const Matrix& b) {
      return a.stack->shape.key() < b.stack->shape.key();
    });
    lists.push_back(std::move(matrices));
  }
  return lists;
}

Operands copying(const at::Tensor& tensor, const at::Tensor& buffer, const Window& window,
                 kernels::Form form) {
  Operands one;
  one.value = one.gradient = tensor;
  one.packed = buffer;
  one.window = window;
  one.form = form;
  return one;
}

}  // namespace cacute::detail

#include "methods/mini_batch/row_updates.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

#include "base/simd.h"
#include "libtorch/tensor_internals.h"
#include "methods/step_size/direction.h"

namespace cacute::detail {
namespace {

bool has_rows(const at::Tensor& part) {
  return part.dim() >= 2;
}

TensorField::Shape one_for_each_row(at::IntArrayRef real_shape, const OptionSet& /*options*/) {
  return {real_shape[0]};
}

/// The step at which each row was last named.
constexpr TensorField kRowSteps =
    TensorField::replicated("row_steps", one_for_each_row, IfMissing::Remake, has_rows);
/// The steps since all rows last moved.
constexpr NumberField kStepsByRows{"steps_by_rows"};

bool moves_by_rows(const Slot& slot) {
  return slot.named_rows.defined();
}

/// The steps since each named row last moved, with this one, shaped to scale the rows.
at::Tensor gaps_of(const Slot& slot) {
  const double longest = slot.state[kStepsByRows] + 1;
  const at::Tensor& row_steps = slot.state[kRowSteps];
  const at::TensorOptions like = slot.gradient.options();
  const at::Tensor gaps =
      row_steps.defined()
          ? (slot.state[kStepCount] - row_steps.to(like).index_select(0, slot.named_rows))
                .clamp_(1, longest)
          : at::full_like(slot.named_rows, longest, like);
  std::vector<std::int64_t> shape(slot.gradient.dim(), 1);
  shape[0] = gaps.size(0);
  return gaps.view(shape);
}

at::Tensor next_squares(const Slot& slot, const at::Tensor& mean_squares, const at::Tensor& gaps,
                        double beta2) {
  return mean_squares.index_select(0, slot.named_rows)
      .mul_(at::pow(beta2, gaps))
      .addcmul_(slot.gradient, slot.gradient, 1 - beta2);
}

/// The formulas of `StrideFormulas`, with a shrink and a share for each row.
void descend_on_rows(const Slot& slot, const at::Tensor& steps, const at::Tensor& gaps,
                     const Stride& stride, const at::Tensor& remainder, const at::Tensor& average) {
  const at::Tensor& rows = slot.named_rows;
  at::Tensor values = slot.value.index_select(0, rows);
  if (remainder.defined()) {
    values = remainder.index_select(0, rows).add_(values);
  }
  const at::Tensor shrinks = at::pow(stride.shrink, gaps);
  if (!average.defined()) {
    values.mul_(shrinks).sub_(steps);
  } else {
    const at::Tensor starts = average.index_select(0, rows);
    const at::Tensor leads = (values - starts)
                                 .div_(kGapOverLead)
                                 .addcmul_(values, shrinks - 1)
                                 .nan_to_num_(0.0, 0.0, 0.0)
                                 .sub_(steps);
    const at::Tensor unshared = at::pow(1 - stride.share, gaps);
    average.index_copy_(0, rows, starts.addcmul_(leads, 1 - unshared));
    values = starts.addcmul(leads, unshared, kGapOverLead);
  }
  const at::Tensor rounded = values.to(slot.value.scalar_type());
  slot.value.index_copy_(0, rows, rounded);
  if (remainder.defined()) {
    remainder.index_copy_(0, rows, values - rounded);
  }
}

void update_by_operations(const Slot& slot, const at::Tensor& all_means,
                          const at::Tensor& all_squares, const AdamScalars& scalars,
                          const Descent& descent, std::size_t index) {
  const at::Tensor gaps = gaps_of(slot);
  const at::Tensor means = all_means.index_select(0, slot.named_rows)
                               .mul_(scalars.beta1)
                               .add_(slot.gradient, 1 - scalars.beta1);
  const at::Tensor squares = next_squares(slot, all_squares, gaps, scalars.beta2);
  // What is spent now for later steps leaves the mean, so that each gradient counts once in all.
  const at::Tensor unspent = at::pow(scalars.beta1, gaps - 1);
  all_means.index_copy_(0, slot.named_rows, means * unspent);
  all_squares.index_copy_(0, slot.named_rows, squares);
  const at::Tensor gains = (1 - scalars.beta1 * unspent).mul_(scalars.gain / (1 - scalars.beta1));
  descend_on_rows(slot, means.div_(squares.sqrt_().add_(scalars.eps)).mul_(gains), gaps,
                  descent.stride(index), descent.remainder(index), descent.average(index));
}

Stride stride_over(double gap, const Stride& stride) {
  // A share of 1 would start the average anew.
  constexpr double kLeastUnshared = 1e-7;
  const double unshared = std::max(std::pow(1 - stride.share, gap), kLeastUnshared);
  return {stride.step_size, std::pow(stride.shrink, gap), stride.share == 1 ? 1 : 1 - unshared};
}

/// What a factor comes to over so many steps. Tiny ones are 0, since subnormal products are slow.
double compounded(double factor, double steps) {
  const double product = std::pow(factor, steps);
  return product < 1e-12 ? 0 : product;
}

/// Where one row lies in each tensor. `averages` may be null.
template <typename T>
struct RowMemory {
  RowMemory shifted(std::int64_t entries) const {
    return {values + entries, means + entries, squares + entries,
            averages != nullptr ? averages + entries : nullptr};
  }
  void prefetch(std::int64_t entry) const {
    for (const T* row : {values, means, squares, averages != nullptr ? averages : values}) {
      __builtin_prefetch(row + entry);
    }
  }

  T* values;
  T* means;
  T* squares;
  T* averages;
};

template <bool kAverages, typename T>
CACUTE_VECTORIZED void update_row(const RowMemory<T> row, const T* gradients, std::int64_t width,
                                  double gap, const AdamScalars& adam, const Stride& whole) {
  const auto beta1 = static_cast<T>(adam.beta1);
  const auto rest1 = static_cast<T>(1 - adam.beta1);
  const auto rest2 = static_cast<T>(1 - adam.beta2);
  const auto eps = static_cast<T>(adam.eps);
  const auto faded = static_cast<T>(compounded(adam.beta2, gap));
  const auto unspent = static_cast<T>(compounded(adam.beta1, gap - 1));
  const auto gain = static_cast<T>(adam.gain * (1 - adam.beta1 * unspent) / (1 - adam.beta1));
  const StrideFormulas<T> stride(stride_over(gap, whole));
#pragma omp simd
  for (std::int64_t i = 0; i < width; ++i) {
    const T mean = beta1 * row.means[i] + rest1 * gradients[i];
    const T square = faded * row.squares[i] + rest2 * gradients[i] * gradients[i];
    row.means[i] = mean * unspent;
    row.squares[i] = square;
    const T step = gain * (mean / (std::sqrt(square) + eps));
    if constexpr (kAverages) {
      row.values[i] = stride.next_value(row.values[i], step, row.averages[i]);
    } else {
      row.values[i] = stride.next_value(row.values[i], step);
    }
  }
}

/// The same in one pass. The operations' own overhead would be most of the step.
template <typename T>
void update_in_plain_loop(const Slot& slot, const at::Tensor& all_means,
                          const at::Tensor& all_squares, const AdamScalars& scalars,
                          const Descent& descent, std::size_t index) {
  constexpr std::int64_t kRowsAhead = 8;
  const at::Tensor gaps = gaps_of(slot);
  const at::Tensor named = slot.named_rows.contiguous();
  const at::Tensor gradients = slot.gradient.contiguous();
  const at::Tensor& average = descent.average(index);
  const RowMemory<T> table{slot.value.data_ptr<T>(), all_means.data_ptr<T>(),
                           all_squares.data_ptr<T>(),
                           average.defined() ? average.data_ptr<T>() : nullptr};
  const auto update = average.defined() ? update_row<true, T> : update_row<false, T>;
  const std::int64_t width = slot.value.numel() / slot.value.size(0);
  const std::int64_t count = named.numel();
  const auto* rows = named.data_ptr<std::int64_t>();
  const T* first_gradient = gradients.data_ptr<T>();
  const T* first_gap = gaps.data_ptr<T>();
  for (std::int64_t i = 0; i < count; ++i) {
    const RowMemory<T> later = table.shifted(rows[std::min(i + kRowsAhead, count - 1)] * width);
    later.prefetch(0);
    later.prefetch(width - 1);
    update(table.shifted(rows[i] * width), first_gradient + i * width, width, first_gap[i], scalars,
           descent.stride(index));
  }
  bump_version(slot.parameter);
}

}  // namespace

StateLayout row_update_layout() {
  return {{}, {&kStepsByRows}, {&kRowSteps}};
}

at::Tensor scaled_row_gradients(const Slot& slot, const at::Tensor& mean_squares,
                                const AdamScalars& scalars) {
  const at::Tensor denominators =
      next_squares(slot, mean_squares, gaps_of(slot), scalars.beta2).sqrt_().add_(scalars.eps);
  return at::zeros_like(mean_squares)
      .index_copy_(0, slot.named_rows, (slot.gradient / denominators).mul_(scalars.gain));
}

void update_rows(const Slots& slots, std::size_t index, const AdamTensors& moments,
                 const AdamScalars& scalars, const Descent& descent) {
  const Slot& slot = slots[index];
  if (const at::Tensor& average = descent.average(index);
      average.defined() && descent.stride(index).share == 1) {
    const at::Tensor& remainder = descent.remainder(index);
    average.copy_(remainder.defined() ? remainder + slot.value : slot.value);
  }
  auto* update = update_by_operations;
  if (is_plain_host_memory(slot.value) && slot.value.is_contiguous() &&
      !is_narrow(slot.parameter)) {
    update = slot.value.scalar_type() == at::kDouble ? update_in_plain_loop<double>
                                                     : update_in_plain_loop<float>;
  }
  update(slot, moments.means[index], moments.mean_squares[index], scalars, descent, index);
}

void record_row_updates(InPlaceStep& step) {
  if (!is_on_in_any(step.groups(), "sparse_updates")) {
    return;
  }
  Slots& slots = step.slots();
  const Tensors row_steps = slots.state(kRowSteps);
  for (std::size_t i = 0; i < slots.size(); ++i) {
    SlotState& state = slots[i].state;
    state[kStepsByRows] = moves_by_rows(slots[i]) ? state[kStepsByRows] + 1 : 0;
    if (moves_by_rows(slots[i])) {
      row_steps[i].index_fill_(0, slots[i].named_rows, state[kStepCount]);
    }
  }
}

std::string hint_on_sparse_updates(InPlaceStep& step) {
  const Slots& slots = step.slots();
  if (step.has_unnamed_table()) {
    return "a sparse gradient names few rows of a large table, and each step moves all of them. "
           "Set sparse_updates to move only those, which is far faster.";
  }
  const auto has_just_asked = [](const Slot& slot) {
    return slot.state[kStepCount] == 1 && is_on(*slot.options, "sparse_updates");
  };
  if (std::any_of(slots.begin(), slots.end(), has_just_asked) &&
      std::none_of(slots.begin(), slots.end(), moves_by_rows)) {
    return "sparse_updates is set, but this step moved all rows. It needs a table with a sparse "
           "gradient, such as an Embedding with sparse set, that is not sharded.";
  }
  return {};
}

}  // namespace cacute::detail

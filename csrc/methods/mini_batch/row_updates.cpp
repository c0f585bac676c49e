#include "methods/mini_batch/row_updates.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cstdint>
#include <vector>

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
    if (stride.share == 1) {
      average.copy_(remainder.defined() ? remainder + slot.value : slot.value);
    }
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
  const at::Tensor gaps = gaps_of(slot);
  const at::Tensor kept = at::pow(scalars.beta1, gaps);
  const at::Tensor means = moments.means[index]
                               .index_select(0, slot.named_rows)
                               .mul_(kept)
                               .add_(slot.gradient, 1 - scalars.beta1);
  const at::Tensor squares = next_squares(slot, moments.mean_squares[index], gaps, scalars.beta2);
  moments.means[index].index_copy_(0, slot.named_rows, means);
  moments.mean_squares[index].index_copy_(0, slot.named_rows, squares);
  const at::Tensor gains = (1 - kept).mul_(scalars.gain / (1 - scalars.beta1));
  descend_on_rows(slot, means.div_(squares.sqrt_().add_(scalars.eps)).mul_(gains), gaps,
                  descent.stride(index), descent.remainder(index), descent.average(index));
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

#include "methods/stages/row_updates.h"

#include <algorithm>

#include "libtorch/operators.h"
#include "methods/stages/layer_state.h"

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

bool moves_by_rows(const ParameterView& view) {
  return view.named_rows.defined();
}

}  // namespace

StateLayout row_update_layout() {
  return {{&kStepsByRows}, {&kRowSteps}};
}

at::Tensor row_gaps_of(const ParameterView& view) {
  const double longest = view.state[kStepsByRows] + 1;
  const at::Tensor& row_steps = view.state[kRowSteps];
  const at::TensorOptions like = view.gradient.options();
  if (!row_steps.defined()) {
    return at::full_like(view.named_rows, longest, like, at::MemoryFormat::Contiguous);
  }
  return (view.state[kStepCount] - row_steps.to(like).index_select(0, view.named_rows))
      .clamp_(1, longest);
}

void record_row_updates(ParameterViews& views) {
  const Tensors row_steps = views.state(kRowSteps);
  for (std::size_t i = 0; i < views.size(); ++i) {
    CheckedState& state = views[i].state;
    state[kStepsByRows] = moves_by_rows(views[i]) ? state[kStepsByRows] + 1 : 0;
    if (moves_by_rows(views[i])) {
      row_steps[i].index_fill_(0, views[i].named_rows, state[kStepCount]);
    }
  }
}

std::string hint_on_sparse_updates(MiniBatchStep& step) {
  const ParameterViews& views = step.views();
  if (step.has_unnamed_table()) {
    return "a sparse gradient names few rows of a large table, and each step moves all of them. "
           "Set sparse_updates to move only those, which is far faster.";
  }
  const auto has_just_asked = [](const ParameterView& view) {
    return view.sparse_updates && view.state[kStepCount] == 1;
  };
  if (std::any_of(views.begin(), views.end(), has_just_asked) &&
      std::none_of(views.begin(), views.end(), moves_by_rows)) {
    return "sparse_updates is set, but this step moved all rows. It needs a table with a sparse "
           "gradient, such as an Embedding with sparse set, that is not sharded.";
  }
  return {};
}

}  // namespace cacute::detail

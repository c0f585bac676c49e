// Moves the values to their averages, and back.

#include <cacute/families/adam.h>

#include <utility>

#include "methods/stages/layer_state.h"
#include "tensors/tensor_lists.h"

namespace cacute::detail {
namespace {

std::vector<Operands> operands_with_gaps(ParameterViews& views) {
  std::vector<Operands> all = views.operands();
  const Tensors gaps = views.state(kGap);
  const Tensors fingerprints = views.state(kFingerprint);
  for (std::size_t i = 0; i < all.size(); ++i) {
    all[i].gap = gaps[i];
    all[i].fingerprint = fingerprints[i];
  }
  return all;
}

/// Leaves those views in train mode.
void take_gaps_from(const TensorField& loaded, ParameterViews& views) {
  std::vector<std::size_t> chosen;
  for (std::size_t i = 0; i < views.size(); ++i) {
    if (CheckedState& state = views[i].state; state[loaded].defined()) {
      // A copy, since a wrapper may have loaded the caller's own tensor.
      state[kGap] = std::exchange(state[loaded], {}).clone();
      chosen.push_back(i);
    }
  }
  if (chosen.empty()) {
    return;
  }
  const std::vector<Operands> all = operands_with_gaps(views);
  std::vector<Operands> operands;
  for (const std::size_t i : chosen) {
    operands.emplace_back(all[i]).holds_average = &loaded == &kLoadedTrainingValues;
  }
  run(Pass::TakeGap, operands);
}

/// The model and the state may have been saved in different modes, so the fingerprints decide.
void find_modes(std::vector<Operands>& all, at::Device home) {
  const Sums sums = run(Pass::CountPoints, all);
  const std::vector<Sums::Row> counts = sums.by_operands(read_lists({sums.unread(home)})[0]);
  for (std::size_t i = 0; i < all.size(); ++i) {
    all[i].holds_average = counts[i][0] > counts[i][1];
  }
}

}  // namespace

void switch_to(Mode mode, std::optional<Mode> present, ParameterViews& views) {
  if (!present) {
    take_gaps_from(kLoadedAverage, views);
    take_gaps_from(kLoadedTrainingValues, views);
  }
  std::vector<Operands> all = operands_with_gaps(views);
  for (Operands& one : all) {
    one.holds_average = present == Mode::Eval;
  }
  if (!present) {
    find_modes(all, views.home());
  }
  std::vector<Operands> switched;
  for (Operands& one : all) {
    if (one.holds_average != (mode == Mode::Eval)) {
      switched.push_back(std::move(one));
    }
  }
  run(Pass::SwitchPoint, switched);
}

}  // namespace cacute::detail

// The swap of the values with their averages.

#include <cacute/methods/cacuadam.h>

#include <algorithm>

#include "methods/averaging/outside_changes.h"
#include "methods/stages/layer_state.h"
#include "methods/stages/measure.h"

namespace cacute::detail {

void switch_to(Mode mode, ParameterViews& views, const Sharding* sharding) {
  const double wanted = mode == Mode::Eval ? 1 : 0;
  Layers layers = layers_of(views, /*averages=*/true, sharding);
  const auto is_ready = [&](const Layer& layer) { return layer.average.holds_average == wanted; };
  if (std::all_of(layers.begin(), layers.end(), is_ready)) {
    return;
  }
  const std::vector<bool> changed = changed_from_outside(layers, measure_gaps(views, sharding));
  std::vector<std::size_t> swapped;
  for (std::size_t i = 0; i < layers.size(); ++i) {
    AverageRecord& record = layers[i].average;
    if (is_ready(layers[i])) {
      continue;
    }
    if (changed[i] || !layers[i].has_average) {
      record.average_weight = 0;
      // It belongs to the values that are gone.
      views[i].state[kRemainder].reset();
    } else if (record.average_weight > 0) {
      swapped.push_back(i);
    }
    record.holds_average = wanted;
  }
  const Tensors averages = views.state(kAverage);
  const std::vector<Operands> all = views.operands();
  std::vector<Operands> operands;
  for (const std::size_t i : swapped) {
    operands.emplace_back(all[i]).average = averages[i];
  }
  run(Pass::SwapWithAverage, operands);
  keep_last_samples(views, layers, sharding);
  store(layers, /*averages=*/true, views);
}

}  // namespace cacute::detail

#include "methods/stages/measure.h"

#include <algorithm>
#include <cmath>

#include "methods/averaging/averaging.h"
#include "methods/stages/layer_state.h"
#include "methods/stages/starts.h"
#include "tensors/tensor_lists.h"

namespace cacute::detail {
namespace {

using Lists = std::vector<std::vector<double>>;

/// The lists that the ranks add up. The last two are there only under averaging.
enum SharedList : std::uint8_t {
  kGains,
  kSquareDistances,
  kSquareSizes,
  kGainsOfEval,
  kConstrainedShares
};

Lists lists_to_share(const std::vector<Sums::Row>& sums, const Layers& layers, bool averages) {
  Lists lists(averages ? kConstrainedShares + 1 : kGainsOfEval, std::vector<double>(sums.size()));
  for (std::size_t i = 0; i < sums.size(); ++i) {
    if (layers[i].has_start) {
      // Measure the gain at z, the point that the steps move. At y, which is near the average, an
      // overshoot hardly shows.
      const double beyond = 1 / gap_over_lead(layers[i].average) - 1;
      lists[kGains][i] = sums[i][kernels::kGain] - beyond * sums[i][kernels::kGainOfEval];
      lists[kSquareDistances][i] = sums[i][kernels::kSquareDistance];
      lists[kSquareSizes][i] = sums[i][kernels::kSquareSize];
    }
    if (averages) {
      lists[kGainsOfEval][i] = sums[i][kernels::kGainOfEval];
      lists[kConstrainedShares][i] = sums[i][kernels::kConstrained];
    }
  }
  return lists;
}

/// As under AdamW, a zero gradient is no end while the decay or the momentum still pulls.
bool is_pulled(const Layers& layers, const AdamGroups& groups) {
  return groups[0].follows_zero_gradients && groups[0].tolerance_grad == 0 &&
         std::any_of(layers.begin(), layers.end(), [&](const Layer& layer) {
           return groups[layer.group].decay > 0 || layer.record.step > 0;
         });
}

}  // namespace

Measurement measure(MiniBatchStep& step, Layers& layers, const AdamGroups& groups) {
  ParameterViews& views = step.views();
  const bool averages = groups[0].averaging;
  step.measure_gradients();
  NewStarts starts(views, layers, step.sharding());
  const SampleProbe probe(views, views.state(kStartSample),
                          averages ? views.state(kGap) : Tensors(),
                          averages ? views.state(kFingerprint) : Tensors());
  Tensors unread = starts.unread();
  unread.push_back(probe.unread());
  const Lists read = step.read_with(unread);
  starts.receive(read[0], read[1]);
  const std::vector<Sums::Row> sums = probe.finish(read[2]);

  // All ranks know that the first step needs the starts, so these go with its one message.
  const bool sends_starts = step.sharding() != nullptr && step.state().number(kStepsTaken, 0) == 0;
  std::vector<double> rider = sends_starts ? starts.message() : std::vector<double>();
  Lists lists = lists_to_share(sums, layers, averages);
  step.add_up_ranks(lists, rider);
  if (sends_starts) {
    starts.receive_sums(rider);
  }
  const std::optional<Status> status = step.check_start();
  if (status && !(status == Status::Converged && is_pulled(layers, groups))) {
    return {status, {}};
  }

  Figures figures(layers.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    figures[i] = {step.gradient_squares()[i],
                  lists[kGains][i],
                  std::sqrt(lists[kSquareDistances][i]),
                  std::sqrt(lists[kSquareSizes][i]),
                  averages ? lists[kGainsOfEval][i] : 0,
                  averages ? lists[kConstrainedShares][i] : 0};
  }
  starts.record(layers, figures);
  return {std::nullopt, std::move(figures)};
}

void start_anew(const std::vector<std::size_t>& chosen, MiniBatchStep& step, Layers& layers,
                Figures& figures) {
  for (const std::size_t i : chosen) {
    step.views()[i].state.clear();
    Layer blank;
    blank.shape = layers[i].shape;
    blank.entries = layers[i].entries;
    blank.group = layers[i].group;
    blank.is_float64 = layers[i].is_float64;
    layers[i] = blank;
    figures[i].eval_gain = 0;
  }
  NewStarts starts(step.views(), layers, step.sharding());
  const Lists read = read_lists(starts.unread());
  starts.receive(read[0], read[1]);
  starts.record(layers, figures);
}

}  // namespace cacute::detail

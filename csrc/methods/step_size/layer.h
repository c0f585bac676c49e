#pragma once

// What a step of the Adam family decides on. There is no tensor here.

#include <c10/util/ArrayRef.h>

#include <cstddef>
#include <cstdint>
#include <vector>

namespace cacute::detail {

/// What the step-size rule has learned of a layer. x is its value, and x₀ its start.
struct StepRecord {
  /// Whether it has yet to move.
  bool is_new() const { return lr_sum == 0; }

  double step = 0;
  /// Each step counts for its `lr`.
  double lr_sum = 0;
  /// The largest `lr` that it has stepped with.
  double peak_lr = 0;

  /// The standard deviation of x₀, the size of its mean, and 1 if it looked trained.
  double start_spread = 0;
  double start_offset = 0;
  double came_trained = 0;
  /// The size of the tensor that the start was taken from.
  double start_entries = 0;

  /// The moving averages of the positive and the negative parts of ⟨g, x₀ − x⟩, and the same for
  /// its sum over all layers.
  double gain = 0;
  double harm = 0;
  double overall_gain = 0;
  double overall_harm = 0;
  double measured_steps = 0;
  /// The share of its guess that it may take. 0 if it keeps the step size of AdamW, or of an
  /// earlier release.
  double trust = 0;
  /// The step size that it takes whatever its guess.
  double proven_step = 0;

  /// The root mean squares of x and of x − x₀ at the last step, and the scale of what that added.
  double size = 0;
  double distance = 0;
  double last_move = 0;
};

/// What it knows of its gradients. Their squares are means over the entries.
struct GradientRecord {
  /// The moving average with β₂, and with Adam's bias.
  double mean_square = 0;
  /// The same over about the last 50 gradients that were not zero, and with no bias.
  double usual_square = 0;
  /// The moments hold the gradients times this power of two. 0 stands for 1.
  double moment_factor = 0;
};

/// What it knows of its average. y is the value in train mode, and x the average.
struct AverageRecord {
  /// The sum of the weights of the steps so far.
  double average_weight = 0;
  /// What the last step's `lr` multiplied it by.
  double last_rate = 0;
  /// The moving averages of the positive and the negative parts of ⟨g, y − x⟩, over all layers.
  double eval_gain = 0;
  double eval_harm = 0;
  /// The harm's share in their sum, as it usually is while the average is not stale.
  double usual_doubt = 0;
  /// The logarithm of how many times nearer y has come to x than it is at first.
  double calm = 0;
};

/// A parameter, as a whole and as real numbers.
struct Layer {
  c10::IntArrayRef shape;
  std::int64_t entries = 0;
  std::size_t group = 0;
  bool is_float64 = false;
  bool has_start = false;
  /// What its `lr` multiplies this step by.
  double rate = 1;
  StepRecord record;
  GradientRecord gradients;
  AverageRecord average;
};

using Layers = std::vector<Layer>;

/// What a step has measured of a layer. All but the first are estimates from its sample.
struct LayerFigures {
  double gradient_square = 0;
  /// ⟨g, x₀ − x⟩: how much the loss would rise on the way back to the start, if it were linear.
  double gain = 0;
  /// The root mean squares of x − x₀ and of x.
  double distance = 0;
  double size = 0;
  /// How much the loss would fall on the way to the average, if it were linear.
  double eval_gain = 0;
  /// The share of the entries that the user edits after each step, and `eval` so passes over.
  double constrained = 0;
  /// How much a step of an entry usually changes the loss, over the same in the median layer. This
  /// one follows from the records.
  double loudness = 1;
};

using Figures = std::vector<LayerFigures>;

/// Whether the chosen layers hold most of the entries.
template <typename Chosen>
bool holds_most(const Layers& layers, const Chosen& is_chosen) {
  std::int64_t balance = 0;
  for (std::size_t i = 0; i < layers.size(); ++i) {
    balance += is_chosen(i) ? layers[i].entries : -layers[i].entries;
  }
  return balance > 0;
}

}  // namespace cacute::detail

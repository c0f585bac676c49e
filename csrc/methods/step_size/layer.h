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

  /// The standard deviation of x₀, the size of its mean, and 1 if it looked trained.
  double first_size = 0;
  double first_offset = 0;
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

/// The same for its average. y is the value in train mode, and x the average.
struct AverageRecord {
  /// 1 in eval mode.
  double holds_average = 0;
  /// The sum of the weights of the steps so far.
  double average_weight = 0;
  /// The root mean square of y − x that the last step has left, and how far off that may be.
  double expected_gap = 0;
  double gap_leeway = 0;
  /// 1 if the last sample is up to date.
  double keeps_sample = 0;
};

/// A parameter, as a whole and as real numbers.
struct Layer {
  c10::IntArrayRef shape;
  std::int64_t entries = 0;
  std::size_t group = 0;
  /// Which of its tensors the state has.
  bool has_start = false;
  bool has_average = false;
  bool has_last_sample = false;
  StepRecord record;
  AverageRecord average;
};

using Layers = std::vector<Layer>;

/// What a step has measured of a layer. All but the first are estimates from its sample.
struct LayerFigures {
  double gradient_square = 0;
  /// ⟨g, x₀ − x⟩: how much the loss would rise on the way back to the start, if it were linear.
  double gain = 0;
  /// Root mean squares: of x − x₀, of x, of the gap to the average, and of the change since the
  /// last step's end.
  double distance = 0;
  double size = 0;
  double gap = 0;
  double change = 0;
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

// Lets a run that an earlier release saved go on at the step sizes that it had. Those are told by
// what a state holds, since ZeRO and distributed checkpoints may lose its version.

#include <cacute/families/adam.h>

#include <c10/util/accumulate.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <optional>
#include <vector>

#include "base/median.h"
#include "methods/soap/bases.h"
#include "methods/stages/layer_state.h"
#include "methods/step_size/evidence.h"
#include "search/cubic_model.h"

namespace cacute::detail {
namespace {

struct SavedLayer {
  c10::IntArrayRef shape;
  const Snapshot::Group* group;
  StepRecord record;
  ParameterState* state;
};

/// 0 if the group lacks it.
double saved_number(const Snapshot::Group& group, const char* name) {
  const auto found = group.options.find(name);
  const auto as_number = [](const auto& value) -> double {
    if constexpr (std::is_arithmetic_v<std::decay_t<decltype(value)>>) {
      return static_cast<double>(value);
    }
    return 0;
  };
  return found == group.options.end() ? 0 : std::visit(as_number, found->second);
}

// Version 2 stored each layer's first and largest size, from which these formulas gave its step
// size. They belong to that format, and must not be tuned.

constexpr double kMostGrowth = 1e4;

double growth_of(const SavedLayer& layer) {
  return std::max(layer.record.size - layer.record.start_spread, 0.0);
}

double added_size(const SavedLayer& matrix, double scale) {
  return std::min(3 * growth_of(matrix), kMostGrowth * scale);
}

double earlier_share(const SavedLayer& matrix, double matrices) {
  const auto rows = static_cast<double>(matrix.shape[0]);
  const double columns = static_cast<double>(c10::multiply_integers(matrix.shape)) / rows;
  const double breadth = (1 / std::sqrt(rows) + 1 / std::sqrt(columns)) / std::sqrt(matrices);
  if (matrix.record.came_trained != 0) {
    return breadth * (matrix.shape.size() > 2 ? 1.4 : 0.2);
  }
  return 0.44 * std::sqrt(std::min(breadth, 0.2));
}

std::vector<double> earlier_step_sizes(const std::vector<SavedLayer*>& matrices) {
  std::vector<double> firsts;
  std::vector<double> factors;
  for (const SavedLayer* matrix : matrices) {
    if (const double first = matrix->record.start_spread; first > 0) {
      firsts.push_back(first);
      factors.push_back(1 + added_size(*matrix, first) / first);
    }
  }
  const double common = factors.empty() ? 1 : lower_median_of(factors);
  const double usual = firsts.empty() ? 0.025 : common * median_of(firsts);
  std::vector<double> step_sizes;
  step_sizes.reserve(matrices.size());
  for (const SavedLayer* matrix : matrices) {
    const double first = matrix->record.start_spread;
    const double size = first > 0 ? std::max(first + added_size(*matrix, first), common * first)
                                  : std::max(added_size(*matrix, usual), usual);
    step_sizes.push_back(size * earlier_share(*matrix, static_cast<double>(matrices.size())));
  }
  return step_sizes;
}

void go_on_at(double step_size, SavedLayer& layer) {
  keep_step_size(layer.record, step_size, saved_number(*layer.group, "averaging") != 0);
  for (const RecordField<StepRecord>& one : kStepRecord) {
    layer.state->numbers[one.field.name] = layer.record.*one.member;
  }
}

void keep_step_sizes_of_version_2(std::vector<SavedLayer>& layers) {
  std::vector<SavedLayer*> matrices;
  std::vector<SavedLayer*> vectors;
  for (SavedLayer& layer : layers) {
    const StepRecord& record = layer.record;
    if (!record.is_new() && record.measured_steps == 0 && record.proven_step == 0) {
      (layer.shape.size() >= 2 ? matrices : vectors).push_back(&layer);
    }
  }
  const auto keep_aged = [](double step_size, SavedLayer& layer) {
    go_on_at(step_size / std::cbrt(1 + (layer.record.step + 1) / 100), layer);
  };
  const std::vector<double> step_sizes = earlier_step_sizes(matrices);
  const double median = step_sizes.empty() ? 0 : median_of(step_sizes);
  for (std::size_t i = 0; i < step_sizes.size(); ++i) {
    keep_aged(std::min(step_sizes[i], 1.5 * median), *matrices[i]);
  }
  const double least = step_sizes.empty() ? 0.02 : median / 2;
  for (SavedLayer* vector : vectors) {
    keep_aged(std::clamp(growth_of(*vector) / 20, least, kMostGrowth * least), *vector);
  }
}

double saved_rate(const Snapshot::Group& group) {
  return rate_for(saved_number(group, "lr"), saved_number(group, "unit_lr"));
}

// Up to version 3, closures measured the curvature ρ along the step, over its slope.

double saved_sharpness(const Snapshot& snapshot) {
  const auto slope = snapshot.numbers.find("slope");
  const auto curvature = snapshot.numbers.find("curvature");
  const bool has_both = slope != snapshot.numbers.end() && curvature != snapshot.numbers.end();
  return has_both && slope->second > 0 ? curvature->second / slope->second : 0;
}

/// A distributed checkpoint does not bring the option.
double saved_overshoot(const Snapshot::Group& group, double by_default) {
  const double overshoot = saved_number(group, "overshoot");
  return overshoot > 0 ? overshoot : by_default;
}

/// A `cubic_coefficient` H gave all of a group's layers the step size t that solves
/// ρt / overshoot + Ht² = 1. 0 for a layer of any other group.
double step_size_of_coefficient(const SavedLayer& layer, double sharpness) {
  const Snapshot::Group& group = *layer.group;
  if (const double coefficient = saved_number(group, "cubic_coefficient"); coefficient > 0) {
    return CubicModel{1, sharpness / saved_overshoot(group, 7)}.minimiser(coefficient);
  }
  // A flattened checkpoint has lost H, but only such a layer has moved and never been measured.
  const StepRecord& record = layer.record;
  const double rate =
      saved_rate(group) * std::min(record.step / saved_number(group, "warmup_steps"), 1.0);
  const bool has_moved = record.is_new() && record.proven_step == 0 && record.last_move > 0;
  return has_moved && rate > 0 ? record.last_move / rate : 0;
}

/// Otherwise no guess gave a step size past overshoot / ρ, however high its trust. If that held the
/// run back, its steps must not leap now.
void keep_limited_step_sizes(std::vector<SavedLayer>& layers, double sharpness) {
  const auto last_step_size = [](const SavedLayer& layer) {
    const double rate =
        saved_rate(*layer.group) *
        move_over_step_size(saved_number(*layer.group, "weight_decay"), layer.record.size);
    return layer.record.trust > 0 && rate > 0 ? layer.record.last_move / rate : 0;
  };
  const bool came_trained = std::any_of(layers.begin(), layers.end(), [](const SavedLayer& layer) {
    return layer.record.came_trained != 0;
  });
  // With a margin, since a schedule has changed the `lr` after the last step.
  const auto is_at_limit = [&](const SavedLayer& layer) {
    return 2 * last_step_size(layer) * sharpness >
           saved_overshoot(*layer.group, 20) * (came_trained ? 10 : 1);
  };
  if (std::none_of(layers.begin(), layers.end(), is_at_limit)) {
    return;
  }
  for (SavedLayer& layer : layers) {
    if (const double step_size = last_step_size(layer); step_size > 0) {
      go_on_at(step_size, layer);
    }
  }
}

/// Gives the fields their present names. False if the state has those already.
bool rename_fields(ParameterState& state) {
  const auto take = [&](const char* name) {
    const auto node = state.numbers.extract(name);
    return node.empty() ? std::nullopt : std::optional(node.mapped());
  };
  // ε was relative to the gradients of all layers, and now starts from there.
  const std::optional<double> mean_square = take("overall_mean_square");
  if (!mean_square) {
    return false;
  }
  state.numbers[kMeanSquare.name] = *mean_square;
  state.numbers["start_spread"] = take("first_size").value_or(0);
  state.numbers["start_offset"] = take("first_offset").value_or(0);
  const bool holds_average = take("holds_average").value_or(0) != 0;
  for (const char* name : {"expected_gap", "gap_leeway", "keeps_sample"}) {
    take(name);
  }
  state.tensors.erase("last_sample");
  auto other_point = state.tensors.extract("average");
  // With no weight, it belongs to values that were replaced.
  if (!other_point.empty() && record_in(state.numbers, kAverageRecord).average_weight > 0) {
    state.tensors[(holds_average ? kLoadedTrainingValues : kLoadedAverage).name] =
        other_point.mapped();
  }
  return true;
}

}  // namespace

void migrate_earlier_rules(Snapshot& snapshot) {
  const double sharpness = saved_sharpness(snapshot);
  std::vector<SavedLayer> layers;
  std::int64_t position = 0;
  for (const Snapshot::Group& group : snapshot.groups) {
    for (const std::vector<std::int64_t>& shape : group.shapes) {
      const auto found = snapshot.parameters.find(position++);
      if (found == snapshot.parameters.end()) {
        continue;
      }
      ParameterState& state = found->second;
      note_blocks_of_version_3(state, shape, saved_number(group, "block_size"));
      if (!rename_fields(state) || number_in(state, kStepCount) <= 0) {
        continue;
      }
      SavedLayer layer{shape, &group, record_in(state.numbers, kStepRecord), &state};
      if (const double step_size = step_size_of_coefficient(layer, sharpness); step_size > 0) {
        end_youth(layer.record);
        go_on_at(step_size, layer);
      } else {
        layers.push_back(layer);
      }
    }
  }
  keep_limited_step_sizes(layers, sharpness);
  keep_step_sizes_of_version_2(layers);
  for (Snapshot::Group& group : snapshot.groups) {
    for (const RemovedOption& removed : kRemovedAdamOptions) {
      group.options.erase(removed.name);
    }
  }
  snapshot.numbers.erase("slope");
  snapshot.numbers.erase("curvature");
}

}  // namespace cacute::detail

#include "methods/step_size/layer_sizes.h"

#include <algorithm>
#include <cmath>
#include <map>

#include "methods/step_size/layer_structure.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr NumberField kFirstSize{"first_size"};
constexpr NumberField kLargestSize{"size"};
constexpr NumberField kLrSum{"lr_sum"};
constexpr NumberField kSquareStepSum{"square_step_sum"};
constexpr NumberField kCameTrained{"came_trained"};

/// The layers' norms cost a pass over their values, so they are taken once in so many steps.
constexpr std::int64_t kStepsBetweenSizes = 10;

/// Where classes are separable, or a layer is normalised, weights grow for ever. Steps that kept
/// following them would feed on their own noise.
bool may_still_grow(const Slot& slot) {
  constexpr double kStepsOfGrowth = 300;
  return slot.state[kLrSum] < kStepsOfGrowth;
}

bool is_new(const Slot& slot) {
  return slot.state[kLrSum] == 0;
}

bool is_new_matrix(const Slot& slot) {
  return is_matrix(slot) && is_new(slot);
}

}  // namespace

bool is_matrix(const Slot& slot) {
  return slot.shape().size() >= 2;
}

StateLayout layer_record_layout() {
  return {{}, {&kFirstSize, &kLargestSize, &kLrSum, &kSquareStepSum, &kCameTrained}, {}};
}

bool layer_sizes_are_due(const Slots& slots, std::int64_t number) {
  return std::any_of(slots.begin(), slots.end(), [&](const Slot& slot) {
    return is_new(slot) || (number % kStepsBetweenSizes == 0 && may_still_grow(slot));
  });
}

void measure_layer_sizes(Slots& slots, const std::vector<double>& value_norms) {
  for (std::size_t i = 0; i < slots.size(); ++i) {
    Slot& slot = slots[i];
    if (!may_still_grow(slot)) {
      continue;
    }
    const double root_count = std::sqrt(static_cast<double>(slot.entries()));
    // A layer may hold an infinite entry, as a mask.
    const double rms = std::isfinite(value_norms[i]) ? value_norms[i] / root_count : 0;
    if (is_new(slot)) {
      slot.state[kFirstSize] = rms;
    }
    // Steps would feed on growth by chance, which scatters more in a small tensor.
    const double margin = 1.2 + 3 / root_count;
    const double earned = rms * rms - margin * margin * slot.state[kSquareStepSum];
    double& size = slot.state[kLargestSize];
    size = std::max({size, first_size_of(slot), std::sqrt(std::max(earned, 0.0))});
  }
}

void note_layer_step(Slot& slot, double step_size, double lr) {
  slot.state[kLrSum] += lr;
  slot.state[kSquareStepSum] += step_size * step_size;
}

at::Tensor examine_new_layers(const Slots& slots) {
  if (std::none_of(slots.begin(), slots.end(), is_new_matrix)) {
    return {};
  }
  Tensors weights;
  for (const Slot& slot : slots) {
    weights.push_back(is_new_matrix(slot) ? slot.value : at::Tensor());
  }
  return look_trained(weights, slots.home());
}

void record_new_layers(Slots& slots, const std::vector<double>& answers) {
  const bool has_vote = std::any_of(answers.begin(), answers.end(), [](double a) { return a > 0; });
  // By position, which is the one order that all ranks share.
  std::map<std::size_t, Slot*> split;
  for (std::size_t i = 0; i < answers.size(); ++i) {
    Slot& slot = slots[i];
    if (is_new_matrix(slot)) {
      slot.state[kCameTrained] = answers[i] > 0 ? 1 : 0;
      if (has_vote && slot.shard != nullptr && slot.shard->gather) {
        split[slot.position] = &slot;
      }
    }
  }
  for (const auto& [position, slot] : split) {
    const at::Tensor whole = dense_and_real(slot->shard->gather());
    slot->state[kCameTrained] = read(look_trained({whole}, whole.device()));
  }
}

double first_size_of(const Slot& slot) {
  return slot.state[kFirstSize];
}

double growth_of(const Slot& slot) {
  return slot.state[kLargestSize] - first_size_of(slot);
}

bool came_trained(const Slot& slot) {
  return slot.state[kCameTrained] != 0;
}

}  // namespace cacute::detail

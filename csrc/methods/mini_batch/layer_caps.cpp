#include "methods/mini_batch/layer_caps.h"

#include <algorithm>
#include <cmath>

namespace cacute::detail {
namespace {

constexpr double kShare = 0.8;
constexpr double kMostOverMedian = 3;
constexpr double kVectorsOverMedian = 2;
constexpr double kCapWithoutMatrices = 0.02;
constexpr std::int64_t kStepsBetweenSizes = 10;

bool is_matrix(const Slot& slot) {
  return slot.parameter.dim() >= 2;
}

double rows_of(const Slot& slot) {
  return static_cast<double>(slot.parameter.size(0));
}

double columns_of(const Slot& slot) {
  return static_cast<double>(slot.parameter.numel()) / rows_of(slot);
}

double median_of(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

/// A matrix that started at zero is taken to be at least as large as the others. If all did, it is
/// as large as PyTorch would have made it.
double size_of(const Slot& slot, double others) {
  if (slot.number("first_size") > 0) {
    return slot.number("size");
  }
  const double usual = 1 / std::sqrt(3 * std::max(rows_of(slot), columns_of(slot)));
  return std::max(slot.number("size"), others > 0 ? others : usual);
}

}  // namespace

bool layer_sizes_are_due(const Slots& slots, std::int64_t number) {
  return std::any_of(slots.begin(), slots.end(), [&](const Slot& slot) {
    return is_matrix(slot) &&
           (number % kStepsBetweenSizes == 0 || slot.state.numbers.count("size") == 0);
  });
}

void measure_layer_sizes(Slots& slots, const std::vector<double>& value_norms) {
  for (std::size_t i = 0; i < slots.size(); ++i) {
    Slot& slot = slots[i];
    const double rms = value_norms[i] / std::sqrt(static_cast<double>(slot.value.numel()));
    if (!is_matrix(slot)) {
      continue;
    }
    // A layer may hold an infinite entry, as a mask.
    const double finite = std::isfinite(rms) ? rms : 0;
    const double first = slot.state.numbers.emplace("first_size", finite).first->second;
    // Growth that a random walk explains does not count, or the steps would feed on it.
    const double earned = finite * finite - slot.number("square_step_sum");
    slot.state.numbers["size"] = std::max(first, std::sqrt(std::max(earned, 0.0)));
  }
}

std::vector<double> layer_caps(const Slots& slots) {
  std::vector<double> caps(slots.size(), kCapWithoutMatrices);
  std::vector<double> sizes;
  double matrices = 0;
  for (const Slot& slot : slots) {
    matrices += is_matrix(slot) ? 1 : 0;
    if (is_matrix(slot) && slot.number("first_size") > 0) {
      sizes.push_back(slot.number("size"));
    }
  }
  if (matrices == 0) {
    return caps;
  }
  const double others = sizes.empty() ? 0 : median_of(sizes);
  std::vector<double> matrix_caps;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    if (const Slot& slot = slots[i]; is_matrix(slot)) {
      const double aspect = 1 / std::sqrt(rows_of(slot)) + 1 / std::sqrt(columns_of(slot));
      caps[i] = kShare * size_of(slot, others) * aspect / std::sqrt(matrices);
      matrix_caps.push_back(caps[i]);
    }
  }
  const double median = median_of(matrix_caps);
  for (std::size_t i = 0; i < slots.size(); ++i) {
    caps[i] = is_matrix(slots[i]) ? std::min(caps[i], kMostOverMedian * median)
                                  : kVectorsOverMedian * median;
  }
  return caps;
}

void note_layer_step(Slot& slot, double step_size) {
  if (is_matrix(slot)) {
    slot.state.numbers["square_step_sum"] += step_size * step_size;
  }
}

}  // namespace cacute::detail

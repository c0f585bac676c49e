// Version 2 stored each layer's first and largest size, from which these formulas gave its step
// size. They belong to that format, and must not be tuned.

#include "methods/step_size/earlier_pace.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <cmath>
#include <vector>

#include "base/median.h"
#include "methods/step_size/direction.h"
#include "methods/step_size/layer_records.h"
#include "methods/step_size/measurement.h"

namespace cacute::detail {
namespace {

constexpr double kMostGrowth = 1e4;

double growth_of(const Slot& slot) {
  return std::max(slot.state[kSize] - slot.state[kFirstSize], 0.0);
}

double added_size(const Slot& matrix, double scale) {
  return std::min(3 * growth_of(matrix), kMostGrowth * scale);
}

double earlier_share(const Slot& matrix, double matrices) {
  const auto rows = static_cast<double>(matrix.shape()[0]);
  const double columns = static_cast<double>(c10::multiply_integers(matrix.shape())) / rows;
  const double breadth = (1 / std::sqrt(rows) + 1 / std::sqrt(columns)) / std::sqrt(matrices);
  if (matrix.state[kCameTrained] != 0) {
    return breadth * (matrix.shape().size() > 2 ? 1.4 : 0.2);
  }
  return 0.44 * std::sqrt(std::min(breadth, 0.2));
}

std::vector<double> earlier_caps(const std::vector<Slot*>& matrices) {
  std::vector<double> firsts;
  std::vector<double> factors;
  for (const Slot* matrix : matrices) {
    if (const double first = matrix->state[kFirstSize]; first > 0) {
      firsts.push_back(first);
      factors.push_back(1 + added_size(*matrix, first) / first);
    }
  }
  std::sort(factors.begin(), factors.end());
  const double common = factors.empty() ? 1 : factors[(factors.size() - 1) / 2];
  const double usual = firsts.empty() ? 0.025 : common * median_of(firsts);
  std::vector<double> caps;
  caps.reserve(matrices.size());
  for (const Slot* matrix : matrices) {
    const double first = matrix->state[kFirstSize];
    const double size = first > 0 ? std::max(first + added_size(*matrix, first), common * first)
                                  : std::max(added_size(*matrix, usual), usual);
    caps.push_back(size * earlier_share(*matrix, static_cast<double>(matrices.size())));
  }
  return caps;
}

void keep_aged_pace(Slot& slot, double cap) {
  keep_pace(slot, cap / std::cbrt(1 + (slot.state[kStepCount] + 1) / 100));
}

}  // namespace

void keep_earlier_pace(Slots& slots) {
  std::vector<Slot*> matrices;
  std::vector<Slot*> vectors;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    if (!is_new(slots[i]) && !is_measured(slots[i])) {
      (slots[i].shape().size() >= 2 ? matrices : vectors).push_back(&slots[i]);
    }
  }
  const std::vector<double> caps = earlier_caps(matrices);
  const double median = caps.empty() ? 0 : median_of(caps);
  for (std::size_t i = 0; i < caps.size(); ++i) {
    keep_aged_pace(*matrices[i], std::min(caps[i], 1.5 * median));
  }
  const double least = caps.empty() ? 0.02 : median / 2;
  for (Slot* vector : vectors) {
    keep_aged_pace(*vector, std::clamp(growth_of(*vector) / 20, least, kMostGrowth * least));
  }
}

}  // namespace cacute::detail

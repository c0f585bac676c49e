#include "methods/step_size/layer_caps.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "methods/step_size/direction.h"
#include "methods/step_size/layer_sizes.h"

namespace cacute::detail {
namespace {

// These were picked on the tuning half of benchmarks/tasks. The figures tell how much the held-out
// loss there changes if a constant is halved or doubled: in the geometric mean, on one seed. Most
// of a large figure is the task `large-targets`, whose weights must grow far.

/// A matrix that starts at random gets this share of its size, times the root of its spread. It
/// sets the pace of training from scratch: halved +12%, doubled −1%, but +7% on `gpt`.
constexpr double kNewShare = 0.44;
/// The spread of such a matrix counts up to this, which holds back narrow layers in shallow
/// networks. Halved +9%, doubled −1%.
constexpr double kMostSpread = 0.2;
/// A matrix that came trained gets this share of its size, times its spread. On the pretrained
/// tasks: halved +1%, doubled +2%.
constexpr double kTrainedShare = 0.2;
/// The same for a trained convolution. No tuning task has one.
constexpr double kTrainedKernelShare = 1.4;
/// A matrix's size is its first size plus this times its growth, so that weights which must grow
/// speed up. Halved +10%, doubled −1%.
constexpr double kGrowthWeight = 3;
/// No matrix gets more than this times the median cap, so that one large layer cannot race ahead.
/// Halved +8%, doubled under 1%.
constexpr double kMostOverMedian = 1.5;
/// A vector's size says little, since most start at 0 or 1, so it gets this times the median cap.
/// Halved +1%, doubled no change.
constexpr double kVectorsOverMedian = 0.5;
/// A vector gets this share of its own growth if that is more. No tuning task depends on it.
constexpr double kVectorShareOfGrowth = 0.05;
/// The size of a matrix if all start at zero. On `news20`: halved +5%, doubled −5%.
constexpr double kSizeWithoutScale = 0.025;
/// The cap of a vector if there is no matrix. Every tuning task has one.
constexpr double kCapWithoutMatrices = 0.02;
/// After about so many steps the caps fall as the cube root of the count. Halved +2%, doubled −1%.
constexpr double kStepsOfYouth = 100;
/// Growth raises a cap by this factor at most, or a loss with no lower bound would soon overflow
/// the weights. It is a guard, and was not tuned.
constexpr double kMostGrowth = 1e4;

/// The middle two values, which are one for an odd count.
std::pair<double, double> middle_of(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return {values[(values.size() - 1) / 2], values[values.size() / 2]};
}

double median_of(std::vector<double> values) {
  const auto [lower, upper] = middle_of(std::move(values));
  return (lower + upper) / 2;
}

double weighted_growth(const Slot& slot, double scale) {
  return std::min(kGrowthWeight * growth_of(slot), kMostGrowth * scale);
}

/// The sizes that the caps of these matrices are shares of.
std::vector<double> sizes_of(const std::vector<const Slot*>& matrices) {
  std::vector<double> firsts;
  std::vector<double> factors;
  for (const Slot* matrix : matrices) {
    if (const double first = first_size_of(*matrix); first > 0) {
      firsts.push_back(first);
      factors.push_back(1 + weighted_growth(*matrix, first) / first);
    }
  }
  // A layer that fell behind the others' growth would hold them all back. One layer alone, even of
  // two, does not pull the others along.
  const double common = factors.empty() ? 1 : middle_of(factors).first;
  const double usual = firsts.empty() ? kSizeWithoutScale : common * median_of(firsts);
  std::vector<double> sizes;
  sizes.reserve(matrices.size());
  for (const Slot* matrix : matrices) {
    const double first = first_size_of(*matrix);
    sizes.push_back(first > 0 ? std::max(first + weighted_growth(*matrix, first), common * first)
                              : std::max(weighted_growth(*matrix, usual), usual));
  }
  return sizes;
}

double share_of(const Slot& matrix, std::size_t matrices) {
  const auto rows = static_cast<double>(matrix.shape()[0]);
  const double columns = static_cast<double>(c10::multiply_integers(matrix.shape())) / rows;
  // At this share of their entries' size, the steps of all layers together would change the network
  // by about its own spectral norm.
  const double spread =
      (1 / std::sqrt(rows) + 1 / std::sqrt(columns)) / std::sqrt(static_cast<double>(matrices));
  if (came_trained(matrix)) {
    return spread * (matrix.shape().size() > 2 ? kTrainedKernelShare : kTrainedShare);
  }
  return kNewShare * std::sqrt(std::min(spread, kMostSpread));
}

std::vector<double> matrix_caps_of(const Slots& slots) {
  std::vector<const Slot*> matrices;
  for (const Slot& slot : slots) {
    if (is_matrix(slot)) {
      matrices.push_back(&slot);
    }
  }
  std::vector<double> caps = sizes_of(matrices);
  for (std::size_t i = 0; i < caps.size(); ++i) {
    caps[i] *= share_of(*matrices[i], matrices.size());
  }
  return caps;
}

}  // namespace

std::vector<double> layer_caps(const Slots& slots) {
  const std::vector<double> matrix_caps = matrix_caps_of(slots);
  const double median = matrix_caps.empty() ? 0 : median_of(matrix_caps);
  const double vector_cap = matrix_caps.empty() ? kCapWithoutMatrices : kVectorsOverMedian * median;
  std::vector<double> caps;
  caps.reserve(slots.size());
  auto matrix_cap = matrix_caps.begin();
  for (const Slot& slot : slots) {
    const double cap = is_matrix(slot) ? std::min(*matrix_cap++, kMostOverMedian * median)
                                       : std::clamp(kVectorShareOfGrowth * growth_of(slot),
                                                    vector_cap, kMostGrowth * vector_cap);
    // The longer a run, the lower its best rate.
    caps.push_back(cap / std::cbrt(1 + slot.state[kStepCount] / kStepsOfYouth));
  }
  return caps;
}

}  // namespace cacute::detail

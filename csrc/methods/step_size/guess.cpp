#include "methods/step_size/guess.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <cmath>
#include <iterator>
#include <map>

#include "base/median.h"

namespace cacute::detail {
namespace {

// These were picked one at a time on the tuning tasks. Most change the mean loss by under 1% when
// they are halved or doubled. Without `kMostBreadth` it rises by 2%, and without `kFaintNorm` by
// 4%.

/// A matrix that starts at random gets this share of its size, times the root of its breadth over
/// the root of the number of matrices.
constexpr double kNewShare = 0.6;
/// That ratio counts up to this, which holds back narrow layers in shallow networks.
constexpr double kMostBreadth = 0.2;
/// One that came trained gets this share, times its breadth over the number of matrices.
constexpr double kTrainedShare = 2;
/// The same for a trained convolution.
constexpr double kTrainedKernelShare = 10;
/// The share of a size that is only an order of magnitude: a constant's value, or a given `scale`.
/// It is also the size of a matrix in a model that has none to go by.
constexpr double kRoughShare = 0.05;
/// A matrix counts as zero if its longer side has a norm below this, as no usual start has.
constexpr double kFaintNorm = 0.01;
/// Where this share of the matrices or more count as zero, they may be adapters on a trained model.
constexpr double kFaintInAdapters = 0.2;
/// With more tensors than this for each matrix, the vectors may be those of a frozen, trained
/// model.
constexpr double kMostTensorsForMatrix = 5;
/// An adapter's factor is over so many times as long as it is wide, which a transformer's usual
/// layers are not.
constexpr std::int64_t kLengthOfFactor = 4;
/// The least share of factors among adapters' matrices. In narrow gated experts it is two thirds.
constexpr double kFactorsInAdapters = 0.75;

/// 0 if it says nothing of the size that the matrix will have.
double own_size_of(const InitialLayer& matrix) {
  const Sides sides = sides_of(matrix.shape);
  const double norm = matrix.spread * std::sqrt(std::max(sides.rows, sides.columns));
  return norm > kFaintNorm ? matrix.spread : 0;
}

double share_of(const InitialLayer& matrix, double matrices) {
  const Sides sides = sides_of(matrix.shape);
  // A step of this share of the entries' size changes a layer by about its own spectral norm. The
  // changes of new layers add up at random, and those of trained ones may all pull one way.
  const double breadth = 1 / std::sqrt(sides.rows) + 1 / std::sqrt(sides.columns);
  const double if_new =
      kNewShare * std::sqrt(std::min(breadth / std::sqrt(matrices), kMostBreadth));
  const double if_trained =
      (sides.is_kernel ? kTrainedKernelShare : kTrainedShare) * breadth / matrices;
  return matrix.came_trained ? std::min(if_trained, if_new) : if_new;
}

std::vector<Guess> guesses_for_matrices(const std::vector<const InitialLayer*>& matrices,
                                        double boldness) {
  std::vector<double> sizes;
  for (const InitialLayer* matrix : matrices) {
    if (const double size = own_size_of(*matrix); size > 0) {
      sizes.push_back(size);
    }
  }
  const double usual = sizes.empty() ? kRoughShare : median_of(sizes);
  std::vector<Guess> guesses;
  guesses.reserve(matrices.size());
  for (const InitialLayer* matrix : matrices) {
    const double own = own_size_of(*matrix);
    const double size = own > 0 ? own : usual;
    guesses.push_back(
        {boldness * size * share_of(*matrix, static_cast<double>(matrices.size())), size});
  }
  return guesses;
}

/// Counts the matrices that pair off, as one that narrows to a rank and one that widens from it.
double count_factors(const std::vector<InitialLayer>& layers) {
  std::map<std::int64_t, int> narrowing;
  std::map<std::int64_t, int> widening;
  for (const InitialLayer& layer : layers) {
    const Sides sides = is_matrix(layer.shape) ? sides_of(layer.shape) : Sides();
    const auto [rank, length] = std::minmax(sides.rows, sides.columns);
    if (!sides.is_kernel && length > kLengthOfFactor * rank) {
      ++(rank == sides.rows ? narrowing : widening)[rank];
    }
  }
  double factors = 0;
  for (const auto& [rank, count] : narrowing) {
    factors += 2 * std::min(count, widening[rank]);
  }
  return factors;
}

Guess guess_by_itself(const InitialLayer& vector) {
  const double value = vector.offset > 0 ? vector.offset : 1;
  const double size = vector.spread > 0 ? vector.spread : value;
  const double if_new = vector.spread > 0 ? kNewShare * std::sqrt(kMostBreadth) : kRoughShare;
  return {size * (vector.came_trained ? kRoughShare * kRoughShare : if_new), size};
}

}  // namespace

bool is_matrix(c10::IntArrayRef shape) {
  return std::count_if(shape.begin(), shape.end(), [](auto side) { return side > 1; }) >= 2;
}

Sides sides_of(c10::IntArrayRef shape) {
  constexpr std::int64_t kWidestKernel = 16;
  std::vector<std::int64_t> sides;
  std::copy_if(shape.begin(), shape.end(), std::back_inserter(sides),
               [](std::int64_t side) { return side > 1; });
  const bool is_kernel = shape.size() > 2 && shape.back() <= kWidestKernel;
  const auto first = is_kernel ? sides.begin() : sides.end() - 2;
  return {*first, c10::multiply_integers(first + 1, sides.end()), is_kernel};
}

ModelKind kind_of(const std::vector<InitialLayer>& layers) {
  double matrices = 0;
  double faint = 0;
  for (const InitialLayer& layer : layers) {
    if (layer.came_trained) {
      return ModelKind::Other;
    }
    if (is_matrix(layer.shape)) {
      ++matrices;
      faint += own_size_of(layer) == 0 ? 1 : 0;
    }
  }
  if (matrices > 0 && count_factors(layers) >= kFactorsInAdapters * matrices) {
    return ModelKind::Adapters;
  }
  const bool is_new = faint < kFaintInAdapters * matrices &&
                      static_cast<double>(layers.size()) <= kMostTensorsForMatrix * matrices;
  return is_new ? ModelKind::NewNetwork : ModelKind::Other;
}

std::vector<Guess> guesses_for(const std::vector<InitialLayer>& layers, double boldness) {
  std::vector<const InitialLayer*> matrices;
  for (const InitialLayer& layer : layers) {
    if (layer.scale == 0 && is_matrix(layer.shape)) {
      matrices.push_back(&layer);
    }
  }
  const std::vector<Guess> of_matrices = guesses_for_matrices(matrices, boldness);
  std::vector<double> step_sizes(of_matrices.size());
  std::transform(of_matrices.begin(), of_matrices.end(), step_sizes.begin(),
                 [](const Guess& guess) { return guess.step_size; });
  const double median = step_sizes.empty() ? 0 : lower_median_of(step_sizes);

  std::vector<Guess> guesses;
  guesses.reserve(layers.size());
  auto next_matrix = of_matrices.begin();
  for (const InitialLayer& layer : layers) {
    if (layer.scale > 0) {
      guesses.push_back({kRoughShare * layer.scale, layer.spread > 0 ? layer.spread : layer.scale});
    } else if (is_matrix(layer.shape)) {
      // So that one large layer cannot race ahead.
      guesses.push_back({std::min(next_matrix->step_size, median), next_matrix->size});
      ++next_matrix;
    } else if (matrices.empty()) {
      guesses.push_back(guess_by_itself(layer));
    } else {
      // A vector's size says little, since most start at 0 or 1. A scalar may have units of its
      // own.
      const bool goes_by_itself = layer.came_trained || c10::multiply_integers(layer.shape) == 1;
      guesses.push_back(
          {goes_by_itself ? std::min(guess_by_itself(layer).step_size, median) : median});
    }
  }
  return guesses;
}

}  // namespace cacute::detail

#pragma once

// The guess: a step size for each tensor, such that a step changes the layer by a share of its
// size. docs/step-size.md states the rule.

#include <c10/util/ArrayRef.h>

#include <cstdint>
#include <vector>

namespace cacute::detail {

/// What is known of a tensor before any gradient.
struct InitialLayer {
  c10::IntArrayRef shape;
  /// The standard deviation of its first entries, and the size of their mean.
  double spread = 0;
  double offset = 0;
  bool came_trained = false;
  /// How far its entries may have to move, if the user has said so. Otherwise 0.
  double scale = 0;
};

struct Guess {
  /// In the units of Adam's learning rate.
  double step_size = 0;
  /// The size that its entries are taken to have. It is 0 for a vector that follows the matrices.
  double size = 0;
};

/// Whether it has two dimensions or more of over one entry.
bool is_matrix(c10::IntArrayRef shape);

struct Sides {
  std::int64_t rows = 1;
  std::int64_t columns = 1;
  bool is_kernel = false;
};

/// Of a matrix. A convolution counts as its first dimension by the rest, and any other tensor as a
/// stack of its last two, as of experts.
Sides sides_of(c10::IntArrayRef shape);

enum class ModelKind : std::uint8_t {
  /// Nearly all matrices start at random, and have no more vectors than their own layers need.
  NewNetwork,
  /// Most matrices are the two thin factors of a product, as in LoRA.
  Adapters,
  /// Any other, and every model with a layer that came trained.
  Other,
};

ModelKind kind_of(const std::vector<InitialLayer>& layers);

/// `boldness` multiplies the guesses that follow from the matrices' sizes.
std::vector<Guess> guesses_for(const std::vector<InitialLayer>& layers, double boldness = 1);

}  // namespace cacute::detail

#pragma once

#include <ATen/core/Tensor.h>
#include <torch/optim/optimizer.h>

#include <algorithm>
#include <cstdint>
#include <vector>

#include "vectors/multi_tensor.h"

namespace cacute::detail {

/// Which parameters a step covers. Each choice includes those before it.
enum class Members : std::uint8_t {
  RequiringGradient,
  /// As in `torch::optim`.
  AlsoWithGradient,
  /// A rank's part of a tensor may have no entries.
  AlsoEmpty,
};

/// The parameters that require a gradient, seen as one real vector, for the length of one step.
/// Full-batch methods work on that vector, so their launches do not grow with the number of
/// tensors.
class ParameterVector {
 public:
  /// The stretch of the vector that holds one parameter.
  struct Segment {
    /// The parameter's place among all parameters of all groups.
    std::int64_t position;
    std::size_t group;
    std::int64_t offset;
    std::int64_t size;
    std::size_t leaf;
  };

  /// Refuses, by name, parameters that cannot be written independently.
  ParameterVector(const std::vector<torch::optim::OptimizerParamGroup>& groups, const char* method,
                  Members members = Members::RequiringGradient);

  std::int64_t size() const { return size_; }
  const at::TensorOptions& options() const { return options_; }
  const std::vector<Segment>& segments() const { return segments_; }
  /// The rounding of the narrowest parameter.
  double epsilon() const { return epsilon_; }
  /// The same, or that of the narrowest dtype which the loss is known to pass through.
  double working_epsilon() const { return std::max(epsilon_, working_epsilon_); }
  void note_working_epsilon(double seen) { working_epsilon_ = std::max(working_epsilon_, seen); }

  /// What to differentiate with respect to. Tensors over the same memory share one segment.
  const std::vector<at::Tensor>& leaves() const { return leaves_; }
  const Segment& segment_of(std::size_t leaf) const { return segments_[segment_of_leaf_[leaf]]; }
  /// The first leaf over the same memory.
  std::size_t owner_of(std::size_t leaf) const { return segment_of(leaf).leaf; }

  /// The parameters' present values.
  at::Tensor read();
  /// Sets the parameters to x, unless they hold it. Vectors are never changed in place.
  void write(const at::Tensor& x);
  bool holds(const at::Tensor& x) const { return x.is_same(held_); }
  /// x as the parameters would hold it.
  at::Tensor rounded(const at::Tensor& x) const;
  /// Whether the parameters could tell the two vectors apart, as a scalar on the device.
  at::Tensor differ(const at::Tensor& a, const at::Tensor& b) const;

  /// One vector from a tensor for each leaf. An undefined tensor counts as zero.
  at::Tensor join(const std::vector<at::Tensor>& pieces) const;
  /// One vector from a number for each segment.
  at::Tensor spread(const std::vector<double>& by_segment) const;
  /// A tensor for each leaf, with its shape, dtype and device.
  std::vector<at::Tensor> split(const at::Tensor& vector) const;
  /// Empties the places of the leaves that are not their own owners. `join` then undoes `split`.
  Tensors for_owners(Tensors pieces) const;
  /// The same, with each piece added to its owner's.
  Tensors summed_for_owners(Tensors pieces) const;

  std::vector<at::Tensor> gradients() const;
  /// Removes and returns the leaves' `.grad()`.
  std::vector<at::Tensor> take_gradients() const;
  void set_gradients(const std::vector<at::Tensor>& gradients) const;
  /// Stores a vector in `.grad()`, in the layout of each leaf.
  void set_gradient(const at::Tensor& gradient) const;

 private:
  /// One vector from a real tensor for each segment, or an undefined one for zeros.
  at::Tensor concatenate(const std::vector<at::Tensor>& pieces) const;
  void write_in_one_launch(const at::Tensor& x) const;

  std::vector<at::Tensor> leaves_;
  std::vector<std::size_t> segment_of_leaf_;
  std::vector<Segment> segments_;
  std::int64_t size_ = 0;
  at::TensorOptions options_;
  double epsilon_ = 0;
  double working_epsilon_ = 0;
  at::Tensor held_;
};

/// The number of real entries of a parameter.
std::int64_t real_size(const at::Tensor& parameter);

/// A stretch of a real vector in the parameter's shape, and complex if that is.
at::Tensor piece_for(const at::Tensor& parameter, const at::Tensor& vector, std::int64_t offset);

/// The values alone: with no graph, not sparse, and with a last dimension for complex parts.
at::Tensor dense_and_real(const at::Tensor& tensor);

bool any_defined(const Tensors& tensors);

}  // namespace cacute::detail

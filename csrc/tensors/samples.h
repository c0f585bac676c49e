#pragma once

// A fixed sample of each tensor's entries, which tells how far the tensor has come from its start
// at a small share of the cost of a copy. It depends on the whole tensor's size alone, so ranks
// pick the same entries however the tensor is split.

#include <ATen/core/Tensor.h>

#include <array>
#include <cstdint>
#include <vector>

#include "tensors/host_loops.h"
#include "tensors/slots.h"

namespace cacute::detail {

/// The sample is the real entries 0, stride, 2·stride, … in the order of their indices.
struct SampleGrid {
  explicit SampleGrid(std::int64_t entries);

  std::int64_t stride = 1;
  std::int64_t count = 0;
};

TensorField::Shape sample_shape(at::IntArrayRef real_shape, const OptionSet& options);

/// The sampled values at the start. One that was not finite, as in a mask, counts as 0.
inline constexpr TensorField kStartSample =
    TensorField::replicated("start_sample", sample_shape, IfMissing::Remake);

/// For each slot, with x its value, x₀ its start and g its gradient. These are estimates for the
/// whole tensor, as far as this rank's part goes, and come weighted.
struct Displacements {
  /// ⟨g, x₀ − x⟩: how much the loss would rise on the way back, if it were linear.
  std::vector<double> gains;
  /// The means over the entries of (x − x₀)² and of x².
  std::vector<double> square_distances;
  std::vector<double> square_sizes;
};

/// Takes the displacements of the slots that are chosen, which must have a start. Others get 0.
class DisplacementProbe {
 public:
  DisplacementProbe(const Slots& slots, const Tensors& starts, const std::vector<bool>& chosen);

  /// Must be called for each chunk of the host. It is a `ChunkVisitor`, since a pass of its own
  /// would miss the cache for every gradient.
  void visit(std::size_t chunk);
  /// What must be read from the slots' home device. It may be undefined.
  const at::Tensor& unread() const { return unread_; }
  Displacements finish(const std::vector<double>& read) const;

 private:
  const Slots& slots_;
  /// These two are defined only for the slots that `visit` serves.
  Tensors starts_;
  Tensors remainders_;
  std::vector<Chunk> chunks_;
  /// The plain sums of the gain, the square distance and the square size in each chunk.
  std::vector<std::array<double, 3>> chunk_sums_;
  at::Tensor unread_;
  /// The slots that `unread_` is about.
  std::vector<std::size_t> unread_slots_;
};

/// As `Displacements`, with a split field of the state in place of x₀.
struct Gaps {
  std::vector<double> gains;
  std::vector<double> square_gaps;
  /// The mean square of x less a sample of it that was kept. It means nothing if none was.
  std::vector<double> square_changes;
};

class GapProbe {
 public:
  GapProbe(const Slots& slots, const TensorField& field, const TensorField& kept_sample);

  const at::Tensor& unread() const { return unread_; }
  /// A slot that lacks the field gets 0, and one that lacks a gradient has no gain.
  Gaps finish(const std::vector<double>& read) const;

 private:
  const Slots& slots_;
  at::Tensor unread_;
  std::vector<std::size_t> unread_slots_;
};

/// Brings the sampled values of some slots to the host.
class SampleReader {
 public:
  SampleReader(const Slots& slots, const std::vector<bool>& chosen);

  const at::Tensor& unread() const { return unread_; }
  /// Each chosen slot's whole sample, with 0 for the entries that this rank lacks.
  std::vector<std::vector<double>> finish(const std::vector<double>& read) const;

 private:
  const Slots& slots_;
  std::vector<bool> chosen_;
  at::Tensor unread_;
  std::vector<std::size_t> unread_slots_;
};

/// Writes the sampled values of the slots, which must be whole, to their `samples`.
void copy_samples(const Slots& slots, const Tensors& samples);

/// Makes each sample that is not empty its slot's start, in a new tensor.
void set_start_samples(Slots& slots, const std::vector<std::vector<double>>& samples);

}  // namespace cacute::detail

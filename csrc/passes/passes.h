#pragma once

// The passes of a mini-batch step over its tensors. Each runs fused where there are kernels, which
// is on the host and on CUDA, and otherwise on the portable path.

#include <ATen/core/Tensor.h>

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

#include "kernels/formulas.h"
#include "passes/window.h"
#include "vectors/multi_tensor.h"

namespace cacute::detail {

/// Which of a tensor's entries are sampled, and their places in the sample.
struct SampleRun {
  std::int64_t count = 0;
  std::int64_t first_entry = 0;
  std::int64_t entry_stride = 1;
  std::int64_t first_place = 0;
  std::int64_t place_stride = 1;
  /// Where no stride describes them, these list them, on the tensor's device. Entries count in the
  /// order of the memory, or of the indices if the tensor has gaps.
  at::Tensor entries;
  at::Tensor places;
};

/// One parameter's part in a pass. What the pass does not use may be undefined.
struct Operands {
  std::array<at::Tensor*, 7> parts_like_value() {
    return {&value, &gradient, &remainder, &mean, &mean_square, &gap, &fingerprint};
  }

  /// Real numbers.
  at::Tensor value;
  /// In the value's layout, or in any without gaps if that has some. The gradient has the value's
  /// dtype or the widened one, and the others have the widened one. Only 16-bit values have a
  /// remainder, and must. Under averaging there is a gap, and a fingerprint in bfloat16.
  at::Tensor gradient;
  at::Tensor remainder;
  at::Tensor mean;
  at::Tensor mean_square;
  at::Tensor gap;
  at::Tensor fingerprint;
  /// For the passes of kernels/walks.h, in the widened dtype. Without a window it is like the
  /// value. With one, no tensor may have gaps, and the pass takes only the entries in the window.
  at::Tensor packed;
  std::optional<Window> window;
  kernels::Form form = kernels::Form::Itself;
  /// For the passes outside a step: whether `value` is in eval mode.
  bool holds_average = false;

  SampleRun sample;
  /// A contiguous vector of the widened dtype.
  at::Tensor start_sample;
  /// Whether `gradient` is such a vector too.
  bool gradient_is_sample = false;

  /// Scalars on the value's device: in float32, and in the accumulator type.
  at::Tensor gradient_scale;
  at::Tensor step_size;
  /// The `MomentumScalars`, as a vector like `step_size`.
  at::Tensor momentum;

  kernels::GradientTerms<double> terms;
  kernels::AdamScalars<double> adam{};
  kernels::UpdateScalars<double> update{};
  kernels::PackingScalars<double> packing{1, 0, 0, 0};
};

/// kernels/operations.h and kernels/walks.h have the operation of each name.
enum class Pass : std::uint8_t {
  /// If there is a `gradient_scale`, it divides the gradient by it, in place.
  SumSquares,
  SumSample,
  AdamUpdate,
  /// From `gradient`, which must be the `value` too. It needs a window.
  Pack,
  /// These two write `value`, which must have the widened dtype. `Unpack` is a plain copy.
  Unpack,
  Blend,
  /// `mean` must be the `value` too.
  AdamSteps,
  Descend,
  SgdUpdate,
  /// `mean` is the velocity.
  MomentumUpdate,
  SwitchPoint,
  CountPoints,
  TakeGap,
};

/// A pass's sums, which still lie on their devices. Those that it does not take count as 0.
class Sums {
 public:
  using Row = std::array<double, kernels::kSampleSums>;

  explicit Sums(std::size_t operands = 0) : operands_(operands) {}

  /// Each row of the matrix adds to the sums of the operands with that index.
  void add(at::Tensor rows, std::vector<std::size_t> owners);

  /// One vector for `by_operands`, on this device. Undefined if there is nothing to read.
  at::Tensor unread(at::Device device) const;
  std::vector<Row> by_operands(const std::vector<double>& read) const;
  /// One of the sums over all operands, as a scalar that is not read.
  at::Tensor total(int sum, at::Device device) const;

 private:
  std::size_t operands_;
  Tensors parts_;
  std::vector<std::vector<std::size_t>> owners_;
};

/// It waits for no device, except at the kernels' first use there.
Sums run(Pass pass, const std::vector<Operands>& all);

/// Those with these indices, which agree in their device, their dtypes, and what they have.
struct Batch {
  const Operands& first() const { return all[indices.front()]; }

  const std::vector<Operands>& all;
  std::vector<std::size_t> indices;
};

/// What `Pass::SumSquares` multiplies a gradient by. It rounds as GradScaler does.
at::Tensor inverse_of_scale(const at::Tensor& scale);

/// False for tensors with gaps, Python subclasses, and those whose zeros or sign are implied.
bool is_plain_memory(const at::Tensor& tensor);
/// Whether there are kernels for its dtype and its memory, if its device has any.
bool suits_kernels(const at::Tensor& value);

}  // namespace cacute::detail

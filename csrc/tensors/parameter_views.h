#pragma once

#include <ATen/core/DimVector.h>
#include <ATen/core/Tensor.h>

#include <cstdint>
#include <optional>
#include <vector>

#include "passes/passes.h"
#include "tensors/checked_state.h"
#include "tensors/sharding.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// Whether it has 16 bits, and so needs a remainder to keep small updates.
bool is_narrow(const at::Tensor& parameter);

/// What the values of a narrow parameter lack to their float32 ones. A method's kernels need it.
inline constexpr TensorField kRemainder =
    TensorField::like_parameter("remainder", IfMissing::StartAtZero, is_narrow);

/// A parameter that a step updates in place. The optimizer keeps it for the next step, without its
/// tensors, since a user may let go of those in between.
struct ParameterView {
  at::Tensor parameter;
  /// Null unless the layer is spread over ranks, and `parameter` is this rank's part.
  const Shard* shard = nullptr;
  /// Its places among all parameters, and among the step's leaves and groups.
  std::size_t position = 0;
  std::size_t leaf = 0;
  std::size_t group = 0;
  /// Those of its group.
  const OptionSet* options = nullptr;
  bool sparse_updates = false;
  kernels::GradientTerms<double> terms;
  /// Dense and real, with the layout of `value` where that has no gaps. It has its dtype, or the
  /// wider one that the parameter asks for. Outside a step it is undefined.
  at::Tensor gradient;
  /// What that still has to be divided by, if anything.
  at::Tensor gradient_scale;
  /// If this is defined, only these rows move, and `gradient` has no others.
  at::Tensor named_rows;
  /// A draft, which is kept only if the step moves. It shares its tensors with the kept one.
  CheckedState state;

  /// The parameter's memory, as real numbers.
  at::Tensor value;
  /// Whether it is in the host's memory, where operations on one tensor at a time cost least.
  bool on_host = false;

  /// What the members below follow from. They are worked out again when it changes.
  struct Form {
    at::DimVector whole_shape;
    at::DimVector sizes;
    at::DimVector strides;
    at::Device device = at::kCPU;
    std::int64_t first_entry = -1;
    bool sparse_updates = false;
  };
  Form form;
  /// The whole layer's as real numbers, so that a complex one steps as its real view does.
  at::DimVector real_shape;
  std::int64_t entries = 0;
  /// The sampled entries that a step reads, once it has asked for them.
  std::optional<SampleRun> probed;

  /// That of the whole layer.
  at::IntArrayRef shape() const {
    return shard != nullptr ? shard->whole_shape : parameter.sizes();
  }
  /// Whether no rank holds the whole layer.
  bool is_split() const { return shard != nullptr && shard->gather; }
  /// What its entries count for in a sum over ranks.
  double weight() const { return shard != nullptr ? shard->weight : 1; }
};

/// A run of views that are handled together.
struct Pack {
  std::size_t first = 0;
  std::size_t count = 0;

  template <typename T>
  std::vector<T> of(const std::vector<T>& all) const {
    const auto start = all.begin() + static_cast<std::ptrdiff_t>(first);
    return {start, start + static_cast<std::ptrdiff_t>(count)};
  }
};

/// The views of one step. Those on the host come first, and the others are sorted into packs.
class ParameterViews {
 public:
  ParameterViews() = default;
  /// Completes views that have their parameter, and its gradient in any form.
  explicit ParameterViews(std::vector<ParameterView> views);

  std::size_t size() const { return views_.size(); }
  ParameterView& operator[](std::size_t i) { return views_[i]; }
  const ParameterView& operator[](std::size_t i) const { return views_[i]; }
  auto begin() const { return views_.begin(); }
  auto end() const { return views_.end(); }
  /// Leaves each view at its position in that list, without its tensors, and has none left.
  void put_away(std::vector<ParameterView>& kept);
  /// The number of real entries of the whole layers.
  std::int64_t entries() const;

  /// For multi-tensor operations. A pack has one device, dtype, group and weight, and few enough
  /// entries that its temporaries take little memory. Tensors with gaps, and empty ones, are packed
  /// apart, since either would cost a launch for each tensor. A view of the host, or with named
  /// rows, is alone.
  std::vector<Pack> packs() const;
  /// The indices of the views in the order of their parameters, which is the same on every rank.
  std::vector<std::size_t> by_position() const;
  /// Where sums over the views are kept.
  at::Device home() const { return views_.empty() ? at::kCPU : views_.front().value.device(); }

  /// A field of each view's state, as real numbers. It is made if it is new, and follows a
  /// parameter that was converted or moved. Undefined for a view that does not need it.
  Tensors state(const TensorField& field);

  /// Each view's value, gradient, terms and remainder, which is made if it is missing.
  std::vector<Operands> operands();

  Tensors values(const Pack& pack) const;
  /// With their terms, in at least float32. Not to be written to.
  Tensors gradients(const Pack& pack) const;

 private:
  std::vector<ParameterView> views_;
};

}  // namespace cacute::detail

#pragma once

// A step on tensors of which each rank holds a part. The ranks add up a few figures, and each then
// takes the decisions that one process would take on the whole tensors.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <vector>

namespace cacute::detail {

class ParameterViews;

/// What a rank's tensor, which may be empty, is a part of.
struct Shard {
  std::vector<std::int64_t> whole_shape;
  /// 1 over the number of ranks that hold these same entries.
  double weight = 1;
  /// Returns the whole tensor, if all ranks call it. Null where some rank holds it whole.
  std::function<at::Tensor()> gather = nullptr;
  /// The part is a run of the whole tensor's real entries, in their order, from this one on.
  std::int64_t first_entry = 0;
  /// For a part that is no such run, the sampled entries that it has: their places in the sample,
  /// and among its own real entries. These are the two rows of a matrix on the part's device.
  at::Tensor picks = {};
};

/// A layer that its wrapper steps in another call, and the numbers of its state.
struct RestingLayer {
  std::vector<std::int64_t> shape;
  std::map<std::string, double> numbers;
};

struct Sharding {
  /// One for each parameter, by position.
  std::vector<Shard> shards;
  std::int64_t ranks = 1;
  /// Returns the sums over the ranks, with the same bits on each.
  std::function<std::vector<double>(const std::vector<double>&)> sum;
  std::vector<RestingLayer> resting = {};
  /// The same as `sum`, for a tensor of any device.
  std::function<at::Tensor(const at::Tensor&)> sum_tensor = nullptr;
};

/// What a step reads before it decides.
struct StartFigures {
  double gradient_norm = 0;
  /// 0 in a step without one, as on a rank that has run out of batches while others have not.
  double loss = 0;
  /// Lists with a number for each view: the gradients' square norms, then the method's own.
  std::vector<std::vector<double>> by_view;
  /// More numbers to add up, as many on every rank.
  std::vector<double> rider = {};
};

/// The figures of the whole tensors, for one sum over the ranks. All come weighted, and all ranks
/// give as many lists. Throws on all ranks if their views differ.
StartFigures over_all_ranks(StartFigures own, const ParameterViews& views,
                            const Sharding& sharding);

}  // namespace cacute::detail

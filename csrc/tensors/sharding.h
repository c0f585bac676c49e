#pragma once

// A step on tensors of which each rank holds a part. The ranks add up a few figures, and each then
// takes the decisions that one process would take on the whole tensors.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <vector>

namespace cacute::detail {

class Slots;

/// What a rank's tensor, which may be empty, is a part of.
struct Shard {
  std::vector<std::int64_t> whole_shape;
  /// 1 over the number of ranks that hold these same entries.
  double weight = 1;
  /// Returns the whole tensor, if all ranks call it. Null where some rank holds it whole.
  std::function<at::Tensor()> gather;
};

struct Sharding {
  /// One for each parameter, by position.
  std::vector<Shard> shards;
  std::int64_t ranks = 1;
  /// Returns the sums over the ranks, with the same bits on each.
  std::function<std::vector<double>(const std::vector<double>&)> sum;
};

/// What a step reads before it decides.
struct StartFigures {
  double gradient_norm = 0;
  double loss = 0;
  /// These have a number for each slot, or none.
  std::vector<double> value_norms;
  std::vector<double> method_figures;
};

/// The figures of the whole tensors, for one sum over the ranks. The gradient's norm and the loss
/// come weighted, and the method's figures are added up by weight. Throws on all ranks if their
/// slots differ.
StartFigures over_all_ranks(StartFigures own, const Slots& slots, const Sharding& sharding);

}  // namespace cacute::detail

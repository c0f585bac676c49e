#pragma once

// A step on tensors of which each rank holds a part. The ranks add up a few figures, and each then
// takes the decisions that one process would take on the whole tensors.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <map>
#include <string>
#include <utility>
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
  /// For a spread vector of this length: where this rank's run begins, and its length. Null as
  /// `gather` is.
  std::function<std::pair<std::int64_t, std::int64_t>(std::int64_t)> run_of = nullptr;
};

/// Some real entries of a whole tensor, in their order. Of a parameter, they must be a range of its
/// first dimension.
struct Lot {
  std::size_t position = 0;
  std::int64_t first_entry = 0;
  std::int64_t count = 0;
};

/// A lot on its way between the ranks that share its parameter and one of them, its worker.
struct Parcel {
  Lot lot;
  std::int64_t worker = 0;
  /// All that this rank has of the tensor. It is contiguous.
  at::Tensor own;
  /// 0 if the tensor is split as the parameter is.
  std::int64_t length_if_spread = 0;
};

/// Has each lot worked on by one rank. All ranks make the same calls.
struct Exchange {
  /// The indices of some lots, each with its worker.
  using Round = std::vector<std::pair<std::size_t, std::int64_t>>;

  std::function<std::vector<Round>(const std::vector<Lot>&)> plan;
  /// For one round. Returns each parcel as a vector, which is undefined but on its worker.
  std::function<std::vector<at::Tensor>(const std::vector<Parcel>&)> collect;
  /// Writes such vectors into the ranks' own tensors.
  std::function<void(const std::vector<Parcel>&, const std::vector<at::Tensor>&)> hand_back;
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
  Exchange exchange = {};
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

#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "methods/mini_batch/adam_direction.h"
#include "methods/soap/blocks.h"

namespace cacute::detail {

/// The eigenbases P and Q of the moving averages of GGᵀ and GᵀG, for the gradient G of each matrix.
/// These statistics are kept in the coordinates of the bases. Under sharding every rank has them
/// whole. Each list has an entry for each view.
class Bases {
 public:
  static StateLayout state_layout();
  /// The steps since the view's bases and moments began, with this one. 0 if it has no bases.
  static double age_of(const ParameterView& view);

  /// Counts the step. A view whose bases do not fit its blocks or its shards starts anew: it gets
  /// new tensors, and moments that were in the old bases are dropped. A view with named rows is not
  /// rotated. `sharding` may be null.
  Bases(ParameterViews& views, const Sharding* sharding);

  /// The `step`, `exp_avg` and `exp_avg_sq` of a whole parameter's stored state, in the parameter's
  /// own coordinates.
  static ParameterState unrotated_moments(const ParameterState& state, const OptionSet& options);

  const BlockedShape& shape_of(std::size_t view) const { return shapes_[view]; }
  /// Whether this rank's part of some matrix is not made of whole rows, and so is not rotated.
  bool has_unfit_shard() const;

  bool turns(std::size_t view) const { return parts_[view].has_value(); }
  /// These take a tensor for each view of the pack, and return as it is one that is not turned.
  Tensors forward(const Pack& pack, Tensors tensors) const;
  Tensors backward(const Pack& pack, Tensors tensors) const;
  /// Adds gradients in these coordinates to the statistics. Those of a split view wait for
  /// `share_statistics`.
  void observe(const Pack& pack, const Tensors& gradients);

  const Tensors& statistics() const { return statistics_; }
  /// Sends one message, if any matrix is split.
  void share_statistics();
  /// Brings these views' bases up to their statistics, and their moments into the new bases.
  void refresh(const std::vector<bool>& chosen, const AdamMoments& moments) const;

 private:
  /// Views of one shape, layout, part, dtype and device, which share their launches.
  using Batch = std::vector<std::size_t>;

  std::vector<Batch> batches_of(const Pack& pack, const std::vector<bool>& chosen) const;
  std::vector<Batch> batches_of(const std::vector<bool>& chosen) const;
  static void leave_bases(ParameterView& view);
  bool must_start_anew(std::size_t view);
  Tensors turned(const Pack& pack, Tensors tensors, bool is_backward) const;

  ParameterViews& views_;
  const Sharding* sharding_;
  std::vector<BlockedShape> shapes_;
  std::vector<std::optional<BlockedPart>> parts_;
  std::vector<bool> has_bases_;
  Tensors statistics_;
  Tensors bases_;
  Tensors unshared_grams_;
};

}  // namespace cacute::detail

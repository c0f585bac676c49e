#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <vector>

#include "methods/mini_batch/adam_kernels.h"
#include "methods/soap/blocks.h"

namespace cacute::detail {

/// The eigenbases P and Q of the moving averages of GGᵀ and GᵀG, for the gradient G of each matrix.
/// These statistics are kept in the coordinates of the bases. Under sharding every rank has them
/// whole. Each list has an entry for each slot.
class Bases : public Rotation {
 public:
  static StateLayout state_layout();
  /// The steps since the slot's bases and moments began, with this one. 0 if it has no bases.
  static double age_of(const Slot& slot);

  /// Counts the step. A slot whose bases do not fit its blocks or its shards starts anew: it gets
  /// new tensors, and moments that were in the old bases are dropped. A slot with named rows is not
  /// rotated. `sharding` may be null.
  Bases(Slots& slots, const Sharding* sharding);

  /// The `step`, `exp_avg` and `exp_avg_sq` of a whole parameter's stored state, in the parameter's
  /// own coordinates.
  static ParameterState unrotated_moments(const ParameterState& state, const OptionSet& options);

  const BlockedShape& shape_of(std::size_t slot) const { return shapes_[slot]; }
  /// Whether this rank's part of some matrix is not made of whole rows, and so is not rotated.
  bool has_unfit_shard() const;

  bool turns(std::size_t slot) const override { return parts_[slot].has_value(); }
  Tensors forward(const Pack& pack, Tensors tensors) const override;
  Tensors backward(const Pack& pack, Tensors tensors) const override;
  /// Adds them to the statistics. Those of a split slot wait for `share_statistics`.
  void observe(const Pack& pack, const Tensors& gradients) override;

  const Tensors& statistics() const { return statistics_; }
  /// Sends one message, if any matrix is split.
  void share_statistics();
  /// Brings these slots' bases up to their statistics, and their moments into the new bases.
  void refresh(const std::vector<bool>& chosen, const AdamTensors& moments) const;

 private:
  /// Slots of one shape, layout, part, dtype and device, which share their launches.
  using Batch = std::vector<std::size_t>;

  std::vector<Batch> batches_of(const Pack& pack, const std::vector<bool>& chosen) const;
  std::vector<Batch> batches_of(const std::vector<bool>& chosen) const;
  static void leave_bases(Slot& slot);
  bool must_start_anew(std::size_t slot);
  Tensors turned(const Pack& pack, Tensors tensors, bool is_backward) const;

  Slots& slots_;
  const Sharding* sharding_;
  std::vector<BlockedShape> shapes_;
  std::vector<std::optional<BlockedPart>> parts_;
  std::vector<bool> has_bases_;
  Tensors statistics_;
  Tensors bases_;
  Tensors unshared_grams_;
};

}  // namespace cacute::detail

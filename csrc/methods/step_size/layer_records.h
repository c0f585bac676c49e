#pragma once

// What each tensor's state records of its start: a sample of its values, their spread, and whether
// it came trained.

#include <optional>
#include <vector>

#include "methods/step_size/layer_caps.h"
#include "tensors/samples.h"
#include "tensors/slots.h"

namespace cacute::detail {

inline constexpr NumberField kFirstSize{"first_size"};
inline constexpr NumberField kCameTrained{"came_trained"};
/// Each step counts for its `lr`.
inline constexpr NumberField kLrSum{"lr_sum"};

StateLayout layer_record_layout();

/// Whether it has yet to move.
bool is_new(const Slot& slot);
/// False before the first step, after a resize, and in a state of format version 2.
bool has_start(const Slot& slot);

Layer layer_of(const Slot& slot);
/// Nothing before its first step.
std::optional<Layer> layer_of(const RestingLayer& resting);

/// Records the start of each slot that lacks one. Those that have never moved are judged as well.
class NewStarts {
 public:
  /// Begins the work on the devices. `sharding` may be null.
  NewStarts(Slots& slots, const Sharding* sharding);

  /// Two vectors on the slots' home device, to be read with the step's other figures.
  Tensors unread() const { return {reader_.unread(), unread_votes_}; }
  /// Takes their numbers.
  void receive(const std::vector<double>& sampled, std::vector<double> votes);

  /// This rank's part of those, to be added up over the ranks with another message. Its length does
  /// not depend on the slots.
  std::vector<double> message() const;
  void receive_sums(const std::vector<double>& sums);

  /// Also gives these slots the displacements of a tensor at its start. Under sharding it sends the
  /// message itself if it is needed, and has not been sent.
  void record(Displacements& displacements);

 private:
  Slots& slots_;
  const Sharding* sharding_;
  std::vector<bool> lacks_start_;
  SampleReader reader_;
  /// For each slot, whether it is a new matrix that looks trained, as far as this rank sees it.
  at::Tensor unread_votes_;
  std::vector<double> votes_;
  std::vector<std::vector<double>> samples_;
  bool is_whole_;
};

}  // namespace cacute::detail

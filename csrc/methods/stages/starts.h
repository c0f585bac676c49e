#pragma once

// What each layer's state records of its start: a sample of its values, their spread, and whether
// it came trained.

#include <vector>

#include "methods/step_size/layer.h"
#include "tensors/samples.h"

namespace cacute::detail {

/// Records the start of each view that lacks one. Those that have never moved are judged as well.
class NewStarts {
 public:
  /// Begins the work on the devices. `sharding` may be null.
  NewStarts(ParameterViews& views, const Layers& layers, const Sharding* sharding);

  /// Two vectors on the views' home device, to be read with the step's other figures.
  Tensors unread() const { return {reader_.unread(), unread_votes_}; }
  /// Takes their numbers.
  void receive(const std::vector<double>& sampled, std::vector<double> votes);

  /// This rank's part of those, to be added up over the ranks with another message. Its length does
  /// not depend on the views.
  std::vector<double> message() const;
  void receive_sums(const std::vector<double>& sums);

  /// Also gives these layers the figures of a tensor at its start. Under sharding it sends the
  /// message itself if it is needed, and has not been sent.
  void record(Layers& layers, Figures& figures);

 private:
  ParameterViews& views_;
  const Sharding* sharding_;
  std::vector<bool> lacks_start_;
  SampleReader reader_;
  /// For each view, whether it is a new matrix that looks trained, as far as this rank sees it.
  at::Tensor unread_votes_;
  std::vector<double> votes_;
  std::vector<std::vector<double>> samples_;
  bool is_whole_;
};

}  // namespace cacute::detail

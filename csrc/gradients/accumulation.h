#pragma once

#include <optional>
#include <utility>

#include "gradients/backward_watch.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// What is in `.grad()` when a step begins, and what the first call of its closure does to that.
class Accumulation {
 public:
  /// With `in_place`, the gradients stay for the closure to clear, add to and clip, as in
  /// `torch::optim`. Otherwise they are taken out.
  Accumulation(const ParameterVector& parameters, bool in_place);

  // Around the first call.
  void before_closure();
  void on_first_delivery(std::size_t leaf);
  /// Takes the gradients that the closure made, if any.
  Tensors after_closure(const BackwardWatch& watch, bool loss_has_graph);

  /// Whether the closure's gradients include earlier ones.
  bool was_added_to() const { return was_added_to_; }
  /// The user's gradients that the closure has neither cleared nor added to.
  const Tensors& unclaimed() const { return unclaimed_; }
  /// Counts zeros and the last step's gradients among them too, as `torch::optim` does.
  void take_all_as_unclaimed() { unclaimed_ = in_place_ ? earlier_ : unclaimed_; }
  /// Hands them over, for a `backward` to add to.
  Tensors claim() { return std::exchange(unclaimed_, {}); }
  /// Whether they hold anything. It may wait for the device.
  bool has_unclaimed_values() const;
  /// Whether the user has cleared the last step's gradients, as far as that can be seen.
  bool was_cleared() const;

  /// Lets go of those of the closure's gradients that it holds, and holds their copies.
  void replace(const Tensors& originals, const Tensors& copies);
  /// Frees the last step's gradients, which `restore` will then not bring back.
  void drop_leftovers();
  /// For a step that has failed.
  void restore() const;
  /// For a step that is complete. Lets go of all gradients.
  void finish();

 private:
  Tensors take_in_place(const BackwardWatch& watch);

  const ParameterVector& parameters_;
  bool in_place_;
  Tensors earlier_;
  Tensors unclaimed_;
  bool was_added_to_ = false;
  bool began_with_gradients_ = false;

  /// Zeros in one leaf's `.grad()`, which show whether the closure clears the gradients itself.
  std::optional<std::size_t> decoy_leaf_;
};

}  // namespace cacute::detail

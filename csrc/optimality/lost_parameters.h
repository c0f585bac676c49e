#pragma once

// A loss that is level in some direction has either lost a parameter, or never had it. The function
// is asked at other points to tell which.

#include <optional>
#include <vector>

#include "least_squares/fit_state.h"
#include "optimality/surroundings.h"

namespace cacute::detail {

/// Where each fit's loss is level.
struct Flatness {
  /// Its level directions other than the axes.
  struct Valleys {
    bool exist = false;
    bool is_any_curved = false;
    /// Level on one side alone.
    bool is_any_open = false;
  };

  /// Marks for the parameters. An idle one is a weak one along which the loss is level.
  at::Tensor is_held;
  at::Tensor is_weak;
  at::Tensor is_idle;
  at::Tensor is_in_valley;
  /// Those that have changed the loss as they were scanned.
  at::Tensor has_responded;
  std::vector<Valleys> valleys;
  /// Of the model's Hessian, with a null direction for each parameter that is held or idle.
  PerFit nullities;
};

class LostParameters {
 public:
  /// The arguments must outlive this.
  LostParameters(LossSurface& surface, Surroundings& around, const Flatness& flatness);

  /// An idle parameter has died, if it counts anywhere else.
  void judge_idle_axes(Fits fits);
  /// A valley belongs to the model, as that of a·b does, if the function ignores as many directions
  /// at other points. Otherwise its parameters have run away along it, or merged. They have also
  /// run away if they cancel each other over many digits.
  void judge_valleys(Fits fits);

  const std::optional<Ending>& failure(std::int64_t fit) const { return failures_[fit]; }
  /// For each fit that has failed, a point where its parameters count again. Otherwise x.
  const at::Tensor& revivals() const { return revivals_; }

 private:
  /// x with the marked entries at that trial's sizes, in no special relation to each other.
  at::Tensor generic_points(const at::Tensor& is_marked, std::size_t trial, const Fits& fits) const;
  /// Whether the terms of the parameters in a valley are far larger than what they add up to.
  std::vector<bool> cancel_each_other(const Fits& fits);
  /// Returns the list of the parameters to blame.
  std::vector<std::int64_t>& fail(std::int64_t fit, Reason reason, const at::Tensor& revival);

  LossSurface& surface_;
  const LocalModel& model_;
  Surroundings& around_;
  const Flatness& flatness_;
  std::vector<std::optional<Ending>> failures_;
  at::Tensor revivals_;
};

}  // namespace cacute::detail

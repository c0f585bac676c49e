#pragma once

#include "optimizer/state.h"
#include "search/regularized_objective.h"

namespace cacute::detail {

/// Ends the trust in slopes, which at the optimum are rounding too and would lead on for ever. It
/// lasts for as long as the loss or the gradient's norm now and then sets a new low.
class Patience {
 public:
  Patience(State& state, const Point& start);

  bool trusts_slopes() const;
  /// For the end of each iteration.
  bool is_renewed_by(const Point& point);
  /// For an iteration that has not renewed it, with the step's length in roundings of x.
  void spend(double roundings);

 private:
  void renew(const Point& point);

  State& state_;
  double least_loss_;
};

}  // namespace cacute::detail

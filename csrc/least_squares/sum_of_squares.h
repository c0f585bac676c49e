#pragma once

#include <memory>

#include "jacobians/linearizer.h"
#include "least_squares/robust_loss.h"

namespace cacute::detail {

/// The residuals that the solver sees: the function's, weighted and softened by a robust loss, and
/// followed by those of weight decay. The loss is half the sum of their squares.
class SumOfSquares {
 public:
  /// Each tensor may be undefined, and has a row for each fit.
  struct Terms {
    at::Tensor root_weights;
    RobustLoss loss;
    /// The root of each entry's weight decay.
    at::Tensor root_decays;
  };

  /// `max_memory` is in bytes. `routes` must outlive this.
  SumOfSquares(Recorder recorder, Routes& routes, double max_memory, Terms terms);
  SumOfSquares(const SumOfSquares&) = delete;
  SumOfSquares& operator=(const SumOfSquares&) = delete;

  /// The most entries that Jacobians may have at one time.
  static std::int64_t most_entries(double max_memory);

  Recorder& recorder() { return recorder_; }
  RareChecks& jacobian_checks() { return linearizer_.checks(); }
  const Limits& limits() const { return recorder_.limits(); }

  /// At the start, where an exception is the user's to see.
  at::Tensor residuals(const at::Tensor& x);
  /// At a trial from `origin`, which has a row for every fit. `x` has those of `fits`.
  at::Tensor try_at(const at::Tensor& x, const at::Tensor& origin, const Fits& fits,
                    bool may_be_accepted = true);
  Jacobian jacobian(const at::Tensor& x, Linearizer::Quality quality);
  /// The matrix J whose JᵀJ is the loss's Hessian without the function's own curvature.
  Jacobian root_of_hessian(const at::Tensor& x);

  /// See the function of that name. Empty in a batch, and for a few parameters.
  std::vector<std::int64_t> network_entries(const at::Tensor& x);

  /// Drops the other fits.
  void keep(const Fits& fits);

 private:
  at::Tensor as_seen(const at::Tensor& residuals, const at::Tensor& x, const Fits* fits) const;
  at::Tensor weighted_at(const at::Tensor& x);
  /// Applies the weights and these further factors, which may be undefined, to the rows.
  Jacobian with_rows_scaled(Jacobian jacobian, const at::Tensor& factors) const;
  Jacobian with_decay(Jacobian jacobian) const;

  Recorder recorder_;
  Routes& routes_;
  Linearizer linearizer_;
  Terms terms_;
};

}  // namespace cacute::detail

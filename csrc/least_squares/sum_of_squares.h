#pragma once

#include <memory>

#include "jacobians/linearizer.h"
#include "losses/robust_loss.h"

namespace cacute::detail {

/// The residuals r of the model ‖r + Jv‖²/2 of the loss around a point.
struct Tangent {
  /// What they become where these fits' values are `there`.
  at::Tensor at(const at::Tensor& there, const Fits& fits) const;

  at::Tensor residuals;
  /// At the point.
  at::Tensor values;
  /// The residuals' derivatives by the values. Undefined where they are the values themselves.
  at::Tensor slopes;
};

/// A weight of 0 leaves a value out, also one that is NaN. Undefined weights are ones.
at::Tensor weighted(const at::Tensor& values, const at::Tensor& weights);

/// The values that the solver sees: the function's residuals, weighted and softened by a robust
/// loss, and followed by those of weight decay. The loss is half the sum of their squares. With
/// counts, the values are their means, and only the `Tangent` is a sum of squares.
class SumOfSquares {
 public:
  /// Each tensor may be undefined, and has a row for each fit.
  struct Terms {
    at::Tensor root_weights;
    RobustLoss loss;
    /// The root of each entry's weight decay.
    at::Tensor root_decays;
    /// For the Poisson loss. They are 0 where the weight is.
    at::Tensor counts;
  };

  /// `max_memory` is in bytes. `routes` must outlive this.
  SumOfSquares(Recorder recorder, Routes& routes, double max_memory, Terms terms);
  SumOfSquares(const SumOfSquares&) = delete;
  SumOfSquares& operator=(const SumOfSquares&) = delete;

  /// The most entries that Jacobians may have at one time.
  static std::int64_t most_entries(double max_memory);

  Recorder& recorder() { return recorder_; }
  RareChecks& jacobian_checks() { return linearizer_.checks(); }
  const Terms& terms() const { return terms_; }
  const Limits& limits() const { return recorder_.limits(); }

  /// At the start, where an exception is the user's to see.
  at::Tensor values(const at::Tensor& x);
  /// At a trial from `origin`, which has a row for every fit. `x` has those of `fits`.
  at::Tensor try_at(const at::Tensor& x, const at::Tensor& origin, const Fits& fits,
                    bool may_be_accepted = true);
  void read_losses(Reading& reading, const at::Tensor& values, const Fits& fits,
                   PerFit& losses) const;
  Tangent tangent_at(const at::Tensor& values) const;
  /// That of the tangent at x.
  Jacobian jacobian(const at::Tensor& x, const Tangent& tangent, Linearizer::Quality quality);
  /// The matrix J whose JᵀJ is the loss's Hessian without the function's own curvature. With
  /// counts, it is the tangent's.
  Jacobian root_of_hessian(const at::Tensor& x, const Tangent& tangent);

  /// See the function of that name. Empty in a batch, and for a few parameters.
  std::vector<std::int64_t> network_entries(const at::Tensor& x);

  /// Drops the other fits.
  void keep(const Fits& fits);

 private:
  at::Tensor as_seen(const at::Tensor& output, const at::Tensor& x, const Fits* fits) const;
  at::Tensor weighted_at(const at::Tensor& x);
  /// Undefined scales are ones.
  Jacobian with_rows_scaled(Jacobian jacobian, const at::Tensor& scales) const;
  Jacobian with_decay(Jacobian jacobian) const;

  Recorder recorder_;
  Routes& routes_;
  Linearizer linearizer_;
  Terms terms_;
};

}  // namespace cacute::detail

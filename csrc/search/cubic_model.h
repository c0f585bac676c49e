#pragma once

// The scalar rules, free of LibTorch. At a distance r along a unit direction, the loss f is
// modelled as f − σr + κr²/2 + Mr³/3, with slope σ, curvature κ and cubic coefficient M.
// Along the gradient g, σ = ‖g‖ and κ = ⟨g, Bg⟩ / ‖g‖², where B is the Hessian.

#include <cstdint>
#include <functional>
#include <optional>

namespace cacute::detail {

struct CubicModel {
  double slope = 0;
  double curvature = 0;

  /// √(σ/M), the minimiser without the curvature: how far `down(M)` goes.
  double distance(double coefficient) const;
  /// The minimiser of the whole model. With M < 0 it is the local one, and infinite if none exists.
  double minimiser(double coefficient) const;
  /// The model's value at a distance, less f.
  double change(double distance, double coefficient) const;
  /// The M with which the model passes through a measured change.
  double fit(double distance, double change) const;
};

enum class TrialResult : std::uint8_t {
  Pass,
  Fail,
  /// Failed, and so short that rounding hides any decrease: a shorter step cannot do better.
  TooShort,
};

/// Compares trial losses with the loss at the start, without reading rounding as failure.
class DecreaseTest {
 public:
  /// `epsilon` is that of the loss's dtype, and `working_epsilon` that of what it was computed in.
  DecreaseTest(double loss, double epsilon, double working_epsilon = 0)
      : loss_(loss), epsilon_(epsilon), working_epsilon_(working_epsilon) {}

  /// Passes a finite loss that is strictly lower, by `required` up to rounding. `predicted` is the
  /// decrease that the slope predicts for this trial.
  TrialResult judge(double trial_loss, double required, double predicted);

  /// Whether the trial's loss is finite and exceeds the start's by at most `change`, or rounding
  /// hides the answer.
  bool bounds(double trial_loss, double change) const;

  /// The error that a difference of two losses may have.
  double rounding() const;

 private:
  double loss_;
  double epsilon_;
  double working_epsilon_;
  int ties_ = 0;
};

/// Keeps a cubic coefficient positive and finite, however long it is halved or doubled.
double clamp_coefficient(double coefficient);

/// Doubles the coefficient until `test` passes, for at most `max_trials` trials, and returns it.
/// If none passes, it tries lower ones before giving up, so that a coefficient that rounding once
/// drove up cannot freeze a run. The last call of `test` is for the coefficient returned.
std::optional<double> search_coefficient(double first, std::int64_t max_trials,
                                         const std::function<TrialResult(double)>& test);

}  // namespace cacute::detail

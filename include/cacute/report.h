#pragma once

#include <cstdint>
#include <iosfwd>
#include <limits>
#include <string>
#include <vector>

namespace cacute {

/// How a step ended.
enum class Status : std::uint8_t {
  /// A step was taken.
  Moved,
  /// The gradient is zero, or within `tolerance_grad`. The parameters are untouched.
  Converged,
  /// No trial lowered the loss, as at the limit of the precision. The parameters are restored.
  Stalled,
  /// The loss, gradient or curvature is NaN or infinite. The parameters are untouched.
  NonFinite,
  /// There is nothing to move: every `lr` is 0, or no parameter has a gradient.
  Idle,
};

/// What set the length of a step.
enum class Regime : std::uint8_t {
  /// No step was taken.
  None,
  /// The cubic coefficient.
  Cubic,
  /// The measured curvature or, in CaCuSGD, the learning rate.
  Quadratic,
  /// A solve with the Hessian.
  Newton,
  /// The unit step along the L-BFGS direction.
  QuasiNewton,
  /// The gradients alone, as in the Adam family and the first-order baselines.
  Gradient,
};

/// Where a step's curvature came from.
enum class CurvatureSource : std::uint8_t {
  /// The step measured no curvature.
  None,
  /// Double backward, or the objective's own formula.
  Exact,
  /// A difference of gradients.
  FiniteDifference,
};

/// What a step has asked of the loss.
struct Evaluations {
  /// Losses without a gradient.
  std::int64_t loss = 0;
  /// Losses with their gradient.
  std::int64_t gradient = 0;
  /// Hessian-vector products and curvatures along a line.
  std::int64_t curvature = 0;
  /// Whole Hessians.
  std::int64_t hessian = 0;

  Evaluations& operator+=(const Evaluations& other);
};

/// What one step did. A figure that the step did not measure is NaN.
///
///     cacute::CaCuAdGD optimizer(model->parameters());
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
///     std::cout << optimizer.last_step().step_size << '\n';
struct StepReport {
  static constexpr double kUnknown = std::numeric_limits<double>::quiet_NaN();

  Status status = Status::Moved;
  Regime regime = Regime::None;
  /// The loss before the step, with weight decay.
  double loss = kUnknown;
  /// The same after the step, where a trial measured it.
  double next_loss = kUnknown;
  /// The norm of the gradient before the step, with weight decay and without frozen groups.
  double gradient_norm = kUnknown;
  /// t in x − t·d, where d is the method's direction: the learning rate that it chose.
  double step_size = 0;
  /// ⟨u, Bu⟩ for the Hessian B and the unit vector u along the direction.
  double curvature = kUnknown;
  CurvatureSource curvature_source = CurvatureSource::None;
  double cubic_coefficient = kUnknown;
  Evaluations evaluations;
  /// From the Adam family: for each group, the learning rate that Adam would have needed for
  /// this step, as the mean over its entries that moved, or 0. Empty in the other methods.
  std::vector<double> effective_rates;
  /// Likewise: the step size that the gradients support, over the one guessed from the weights. It
  /// is 1 where the guess stands, and below that in the first steps, while the guess is on trial.
  std::vector<double> measured_factors;
  /// From CaCuLM: the operation at which the Jacobian left the fast route, row by row. Else empty.
  std::string slow_operation;
};

/// Lower-case names, such as "non_finite".
const char* to_string(Status status);
const char* to_string(Regime regime);
const char* to_string(CurvatureSource source);

std::ostream& operator<<(std::ostream& stream, Status status);
std::ostream& operator<<(std::ostream& stream, Regime regime);
std::ostream& operator<<(std::ostream& stream, CurvatureSource source);

}  // namespace cacute

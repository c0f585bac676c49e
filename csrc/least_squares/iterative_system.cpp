// Conjugate gradients on the normal equations, in the form that keeps the residuals of J and not
// those of JᵀJ (CGLS).

#include <utility>

#include "least_squares/damped_system.h"
#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

class IterativeSystem : public DampedSystem {
 public:
  explicit IterativeSystem(Jacobian jacobian) : jacobian_(std::move(jacobian)) {}

  at::Tensor times(const at::Tensor& v, const Fits& /*fits*/) const override {
    return jacobian_.times(v);
  }

  at::Tensor transposed_times(const at::Tensor& u, const Fits& /*fits*/) const override {
    return jacobian_.transposed_times(u);
  }

  void factor(const at::Tensor& units, const PerFit& dampings, const Fits& /*fits*/) override {
    units_ = units;
    damping_ = dampings[0];
  }

  at::Tensor solve(const at::Tensor& b, const Fits& /*fits*/) const override {
    constexpr int kMostIterations = 500;
    // It ends when the gradient has fallen to this share, and an iteration gains less than this
    // share of the mean gain so far (Nash and Sofer's test). The next Jacobian does the rest.
    constexpr double kForcing = 0.1;
    const auto square_of = [](const at::Tensor& row) { return row_dots(row, row)[0]; };

    const at::Tensor step = at::zeros_like(units_);
    const at::Tensor left = b.neg();
    at::Tensor direction = jacobian_.transposed_times(left) * units_;
    const double first_size = square_of(direction);
    double size = first_size;
    double total_gain = 0;
    for (int count = 1; count <= kMostIterations && size > 0; ++count) {
      const at::Tensor image = jacobian_.times(direction * units_);
      const double length = size / (square_of(image) + damping_ * square_of(direction));
      step.add_(direction, length);
      left.sub_(image, length);
      const double gain = length * size;
      total_gain += gain;
      if (count * gain <= kForcing * total_gain && size <= kForcing * kForcing * first_size) {
        break;
      }
      const at::Tensor descent = (jacobian_.transposed_times(left) * units_).sub_(step, damping_);
      const double earlier_size = std::exchange(size, square_of(descent));
      direction = descent.add(direction, size / earlier_size);
    }
    return step * units_;
  }

 private:
  Jacobian jacobian_;
  at::Tensor units_;
  double damping_ = 0;
};

}  // namespace

std::unique_ptr<DampedSystem> iterative_system(const Jacobian& jacobian) {
  return std::make_unique<IterativeSystem>(jacobian);
}

}  // namespace cacute::detail

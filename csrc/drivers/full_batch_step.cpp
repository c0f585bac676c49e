#include "drivers/full_batch_step.h"

#include <cmath>

#include "vectors/algebra.h"

namespace cacute::detail {

std::optional<Status> FullBatchStep::open(const at::Tensor& x, Opening opening) {
  objective_.open(x, opening != Opening::Gradient);
  if (x.numel() > 0 && objective_.learning_rates().largest() == 0) {
    start_.fetch();
    return start_.is_finite() ? Status::Idle : Status::NonFinite;
  }
  // On the host a read is free, and spares a bad batch its curvature. On a device it would stall.
  if (x.is_cpu() || opening == Opening::Gradient || opening == Opening::GradientWithGraph) {
    start_.fetch();
    if (const auto status = check_convergence(start_)) {
      return status;
    }
  }
  if (opening != Opening::Curvature) {
    return std::nullopt;
  }
  make_descent(/*with_curvature=*/true);
  if (const auto status = check_convergence(start_)) {
    return status;
  }
  if (!std::isfinite(descent_->model().curvature)) {
    return Status::NonFinite;
  }
  return std::nullopt;
}

Line& FullBatchStep::descent() {
  if (!descent_) {
    make_descent(/*with_curvature=*/false);
  }
  return *descent_;
}

void FullBatchStep::make_descent(bool with_curvature) {
  // With the line's scalars, the size costs no read of its own.
  const bool needs_size = reach_ > 0 && !size_;
  descent_.emplace(objective_, start_, start_.gradient, with_curvature,
                   needs_size ? size_on_device() : at::Tensor());
  if (needs_size) {
    size_ = descent_->callers_scalar();
  }
}

at::Tensor FullBatchStep::size_on_device() const {
  return l2_norm(objective_.learning_rates().masked(start_.x));
}

double FullBatchStep::reach() {
  if (reach_ == 0) {
    return Range::kInfinity;
  }
  if (!size_) {
    size_ = read(size_on_device());
  }
  return reach_ * (1 + *size_);
}

std::optional<Status> FullBatchStep::check_convergence(const Point& point) const {
  if (!point.is_finite()) {
    return Status::NonFinite;
  }
  if (point.gradient_norm <= tolerance_) {
    return Status::Converged;
  }
  return std::nullopt;
}

Move FullBatchStep::move_scaled(const at::Tensor& x, const at::Tensor& direction, double t,
                                Regime regime) {
  constexpr int kMaxHalvings = 100;
  const GroupWeights& rates = objective_.learning_rates();
  const at::Tensor scaled = rates.relative(direction);
  double step_size = t * rates.largest();
  for (int halvings = 0; halvings < kMaxHalvings && std::isfinite(step_size); ++halvings) {
    const at::Tensor end = shifted(x, scaled, -step_size);
    if (!objective_.differ(end, start_.x)) {
      break;
    }
    const double loss = objective_.loss(end);
    if (std::isfinite(loss)) {
      Move move = Move::to(end, regime, step_size);
      move.report.next_loss = loss;
      return move;
    }
    step_size /= 2;
  }
  return Move::stop(Status::Stalled);
}

}  // namespace cacute::detail

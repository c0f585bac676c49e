#include "methods/quasi_newton/broyden_matrix.h"

#include <algorithm>
#include <cmath>

#include "libtorch/operators.h"
#include "methods/quasi_newton/broyden_rule.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr std::int64_t kMaxPendingRows = 64;

at::Tensor as_wide(const at::Tensor& vector) {
  return vector.to(accumulator_type(vector.device()));
}

}  // namespace

BroydenMatrix::BroydenMatrix(State& state, const GroupWeights& rates)
    : state_(state),
      rates_(rates),
      matrix_(state.tensor(kName)),
      is_shared_with_state_(matrix_.defined()) {
  if (!empty() && (matrix_.dim() != 2 || matrix_.size(0) != matrix_.size(1))) {
    matrix_ = at::Tensor();
  }
}

void BroydenMatrix::restart(bool /*has_cheap_trials*/) {
  matrix_ = last_gradient_ = at::Tensor();
  rows_ = 0;
}

at::Tensor BroydenMatrix::direction(const at::Tensor& gradient, const at::Tensor& /*held*/) {
  return rates_.before_relative(times(gradient).to(gradient.scalar_type()));
}

const at::Tensor& BroydenMatrix::times(const at::Tensor& gradient) {
  if (!gradient.is_same(last_gradient_)) {
    const at::Tensor wide = as_wide(gradient);
    last_product_ = at::mv(matrix_, wide);
    if (rows_ > 0) {
      last_product_.addmv_(left_.narrow(0, 0, rows_).t(), at::mv(right_.narrow(0, 0, rows_), wide));
    }
    last_product_.mul_(factor_);
    last_gradient_ = gradient;
  }
  return last_product_;
}

void BroydenMatrix::remember(const Secant& secant) {
  const at::Tensor s = as_wide(secant.step);
  const at::Tensor old_gradient = as_wide(secant.old_gradient);
  const at::Tensor y = (as_wide(secant.new_gradient) - old_gradient).mul_(secant.curvature_growth);
  double step_size = secant.step_size;
  if (empty()) {
    step_size /= begin(y, read(detail::dot(y, s)));
    if (empty()) {
      return;
    }
  }
  const at::Tensor old_product = times(secant.old_gradient);
  const at::Tensor hy = (times(secant.new_gradient) - old_product).mul_(secant.curvature_growth);
  const std::vector<double> dots = read_all(
      {detail::dot(y, s), detail::dot(y, hy), detail::dot(old_gradient, s), s.ne(0).sum()});
  const double ys = dots[0];
  const double yhy = dots[1];
  const double h = yhy / ys;
  if (!(ys > 0 && yhy > 0 && std::isnormal(ys) && std::isnormal(h))) {
    return;
  }
  // Parameters that are frozen or unused do not count.
  const auto [phi, tau] =
      broyden_weights(-step_size * dots[2] / ys, h, static_cast<std::int64_t>(dots[3]));
  // In s and v the update has no two large terms that cancel, as it has in s and Hy.
  const double ss = (1 - h / tau) / ys;
  const double sv = h / tau;
  const double vv = (phi - 1) * yhy / tau;
  if (!std::isfinite(ss + sv + vv + factor_ / tau)) {
    return;
  }
  const at::Tensor v = (s / ys).sub_(hy / yhy);
  add_terms(at::stack({s, v}), at::stack({(s * ss).add_(v, sv), (s * sv).add_(v, vv)}), tau);
}

double BroydenMatrix::begin(const at::Tensor& change, double step_dot_change) {
  // A frozen group may thaw, and needs an estimate then.
  const at::Tensor ratios = rates_.relative(at::ones_like(change));
  const at::Tensor diagonal = ratios.masked_fill(ratios.eq(0), 1);
  const double factor = step_dot_change / read(detail::dot(change, diagonal * change));
  if (factor > 0 && std::isnormal(factor)) {
    matrix_ = at::diag(diagonal);
    is_shared_with_state_ = false;
    factor_ = factor;
  }
  return factor;
}

void BroydenMatrix::add_terms(const at::Tensor& left, const at::Tensor& right, double tau) {
  if (!left_.defined()) {
    left_ = at::empty({kMaxPendingRows, left.size(1)}, left.options());
    right_ = at::empty_like(left_);
  }
  if (rows_ == kMaxPendingRows) {
    if (std::exchange(is_shared_with_state_, false)) {
      matrix_ = matrix_.clone();
    }
    fold();
  }
  factor_ /= tau;
  left_.narrow(0, rows_, 2).copy_(left);
  right_.narrow(0, rows_, 2).copy_(right).div_(factor_);
  rows_ += 2;
  last_product_.addmv_(left.t(), at::mv(right, as_wide(last_gradient_)), 1 / tau);
}

void BroydenMatrix::fold() {
  // Self-scaling would inflate any asymmetry without bound, since no update corrects it. So only
  // the upper blocks are computed, and then mirrored.
  constexpr std::int64_t kBlock = 128;
  const std::int64_t size = matrix_.size(0);
  const at::Tensor left = left_.narrow(0, 0, rows_);
  const at::Tensor right = right_.narrow(0, 0, rows_);
  for (std::int64_t first = 0; first < size; first += kBlock) {
    const std::int64_t end = std::min(first + kBlock, size);
    const at::Tensor band = matrix_.slice(0, first, end);
    band.slice(1, first).addmm_(left.slice(1, first, end).t(), right.slice(1, first), factor_,
                                factor_);
    const at::Tensor corner = band.slice(1, first, end);
    corner.copy_((corner + corner.t()).div_(2));
    matrix_.slice(0, end).slice(1, first, end).copy_(band.slice(1, end).t());
  }
  factor_ = 1;
  rows_ = 0;
}

void BroydenMatrix::commit() {
  if (empty()) {
    state_.tensors.erase(kName);
    return;
  }
  if (rows_ > 0) {
    fold();
  } else if (factor_ != 1) {
    matrix_.mul_(std::exchange(factor_, 1));
  }
  state_.set(kName, matrix_);
}

}  // namespace cacute::detail

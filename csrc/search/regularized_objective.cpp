#include "search/regularized_objective.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "libtorch/operators.h"
#include "objectives/objective_loss.h"
#include "search/differences.h"
#include "vectors/algebra.h"

namespace cacute::detail {

std::vector<double> Point::fetch(std::vector<at::Tensor> others) {
  if (is_fetched) {
    return read_all(others);
  }
  others.insert(others.end(), {loss_on_device, gradient_norm_on_device});
  std::vector<double> values = read_all(others);
  gradient_norm = values.back();
  values.pop_back();
  loss = values.back();
  values.pop_back();
  is_fetched = true;
  return values;
}

bool Point::is_finite() const {
  return std::isfinite(gradient_norm) && (std::isfinite(loss) || !loss_on_device.defined());
}

at::Tensor Point::projected_gradient() const {
  return without(held, gradient);
}

DecreaseTest Point::decrease_test() const {
  return {loss, epsilon(given.loss.defined() ? given.loss.scalar_type() : x.scalar_type()),
          working_epsilon};
}

RegularizedObjective::RegularizedObjective(Objective& given, const ParameterVector& parameters,
                                           const std::vector<double>& learning_rates,
                                           const std::vector<double>& weight_decays, Box box)
    : given_(given),
      parameters_(parameters),
      learning_rates_(parameters, learning_rates),
      weight_decays_(parameters, weight_decays),
      box_(std::move(box)) {}

Point& RegularizedObjective::open(const at::Tensor& x, bool curvature_follows) {
  ++evaluations_.gradient;
  start_ = point_from(x, curvature_follows ? given_.evaluate_for_curvature(x) : given_.evaluate(x));
  return start_;
}

Point RegularizedObjective::evaluate(const at::Tensor& x) {
  Point point = evaluate_lazily(x);
  fetch(point, {});
  return point;
}

Point RegularizedObjective::evaluate_lazily(const at::Tensor& x) {
  std::exception_ptr error;
  Point point = point_from(x, try_to_evaluate(x, evaluations_.gradient, error));
  edge_.note_error(error);
  return point;
}

std::vector<double> RegularizedObjective::fetch(Point& trial, std::vector<at::Tensor> others) {
  std::vector<double> values = trial.fetch(std::move(others));
  noted(trial.loss);
  return values;
}

double RegularizedObjective::loss(const at::Tensor& x) {
  return trial_loss([&](bool at_start) {
    const at::Tensor& point = at_start ? start_.x : x;
    return with_decay(given_.loss(point), point);
  });
}

double RegularizedObjective::loss(Ray& ray, double t, const std::function<at::Tensor()>& position) {
  return trial_loss([&](bool at_start) {
    const at::Tensor loss = ray.loss(at_start ? 0 : t);
    return weight_decays_.largest() == 0 ? loss : with_decay(loss, position());
  });
}

Point RegularizedObjective::point_from(const at::Tensor& x, Evaluation given) const {
  Point point;
  point.x = x;
  point.given = std::move(given);
  point.working_epsilon = parameters_.working_epsilon();
  point.given.gradient = checked(point.given.gradient, "gradient", x.sizes(), x);
  point.gradient = decayed_and_masked(point.given.gradient, x);
  point.held = box_.held(x, point.gradient);
  point.loss_on_device = with_decay(point.given.loss, x);
  point.gradient_norm_on_device = l2_norm(point.projected_gradient());
  return point;
}

Evaluation RegularizedObjective::try_to_evaluate(const at::Tensor& x, std::int64_t& count,
                                                 std::exception_ptr& error) {
  const auto evaluate_at = [&](const at::Tensor& point) {
    ++count;
    return given_.evaluate(point);
  };
  Evaluation answer;
  error = domain_error_of([&] { answer = evaluate_at(x); }, [&] { evaluate_at(start_.x); });
  if (error) {
    return {at::full({}, StepReport::kUnknown, x.options()),
            at::full_like(x, StepReport::kUnknown)};
  }
  return answer;
}

double RegularizedObjective::trial_loss(const std::function<at::Tensor(bool)>& loss_at) {
  const auto counted = [&](bool at_start) {
    ++evaluations_.loss;
    return loss_at(at_start);
  };
  at::Tensor loss;
  edge_.note_error(domain_error_of([&] { loss = counted(false); }, [&] { counted(true); }));
  return noted(read(loss));
}

double RegularizedObjective::noted(double loss) {
  edge_.note_change(loss - start_.loss, start_.decrease_test().rounding());
  return loss;
}

bool RegularizedObjective::differ(const at::Tensor& a, const at::Tensor& b) const {
  return read(parameters_.differ(a, b)) != 0;
}

at::Tensor RegularizedObjective::hessian_product(const Point& point, const at::Tensor& v) {
  ++evaluations_.curvature;
  at::Tensor product;
  if (curvature_source_ != CurvatureSource::FiniteDifference) {
    product = given_.hessian_product(point.x, v);
  }
  curvature_source_ =
      product.defined() ? CurvatureSource::Exact : CurvatureSource::FiniteDifference;
  return decayed_and_masked(product.defined() ? checked(product, "Hessian product", v.sizes(), v)
                                              : gradient_difference(point, v),
                            v);
}

at::Tensor RegularizedObjective::gradient_difference(const Point& point, const at::Tensor& v) {
  const at::Tensor length = l2_norm(v);
  const at::Tensor unit = normalized(v, length).nan_to_num_(0.0, 0.0, 0.0);
  const Differences rule = differences_for(parameters_.working_epsilon());
  at::Tensor span = (l2_norm(point.x) + 1) * rule.spacing;
  const at::Tensor behind = point.x - unit * span;
  const auto probe = [&](const at::Tensor& x) {
    std::int64_t uncounted = 0;
    std::exception_ptr ignored;
    return try_to_evaluate(x, uncounted, ignored).gradient;
  };
  at::Tensor gradient_ahead = point.given.gradient;
  if (rule.are_central) {
    const at::Tensor ahead = point.x + unit * span;
    gradient_ahead = probe(ahead);
    span = detail::dot(parameters_.rounded(ahead) - parameters_.rounded(behind), unit);
  }
  const at::Tensor change = gradient_ahead - probe(behind);
  // A probe that leaves the loss's domain says nothing against the point itself.
  return (change * (length / span)).nan_to_num_(0.0, 0.0, 0.0);
}

at::Tensor RegularizedObjective::hessian(const Point& point) {
  ++evaluations_.hessian;
  const std::int64_t size = point.x.numel();
  at::Tensor matrix = given_.hessian(point.x);
  if (matrix.defined()) {
    curvature_source_ = CurvatureSource::Exact;
    matrix = checked(matrix, "Hessian", {size, size}, point.x);
    if (weight_decays_.largest() > 0) {
      matrix = matrix + at::diag(weight_decays_.times(at::ones_like(point.x)));
    }
    return learning_rates_.masked(learning_rates_.masked(matrix).t());
  }
  const std::int64_t products_before = evaluations_.curvature;
  matrix = at::eye(size, point.x.options());
  for (std::int64_t row = 0; row < size; ++row) {
    matrix[row].copy_(hessian_product(point, learning_rates_.masked(matrix[row])));
  }
  evaluations_.curvature = products_before;
  return (matrix + matrix.t()).div_(2);
}

at::Tensor RegularizedObjective::hessian_diagonal(const Point& point) {
  const at::Tensor diagonal = given_.hessian_diagonal(point.x);
  if (!diagonal.defined()) {
    return {};
  }
  const at::Tensor given = checked(diagonal, "Hessian diagonal", point.x.sizes(), point.x);
  return weight_decays_.largest() == 0 ? given
                                       : given + weight_decays_.times(at::ones_like(point.x));
}

std::unique_ptr<Ray> RegularizedObjective::ray(const Point& point, const at::Tensor& direction) {
  // A ray knows the loss at x − t·d, not at its rounding. Only in float64 are they close enough.
  const bool is_exact = parameters_.epsilon() == epsilon(at::kDouble) && !box_.has_bounds();
  return is_exact ? given_.ray(point.x, direction) : nullptr;
}

at::Tensor RegularizedObjective::curvature(const Point& point, const at::Tensor& direction,
                                           const at::Tensor& length, Ray* ray) {
  if (ray == nullptr) {
    // With a unit vector, the product neither overflows nor underflows in float32.
    const at::Tensor unit = normalized(direction, length);
    return detail::dot(unit, hessian_product(point, unit));
  }
  ++evaluations_.curvature;
  curvature_source_ = CurvatureSource::Exact;
  at::Tensor along = ray->curvature();
  if (weight_decays_.largest() > 0) {
    along = along + detail::dot(direction, weight_decays_.times(direction));
  }
  return along.is_cpu() ? host_scalar(read(along) / read(length) / read(length))
                        : along / length / length;
}

at::Tensor RegularizedObjective::with_decay(const at::Tensor& loss, const at::Tensor& x) const {
  if (weight_decays_.largest() == 0 || !loss.defined()) {
    return loss;
  }
  return detail::dot(x, weight_decays_.relative(x)) * (weight_decays_.largest() / 2) + loss;
}

at::Tensor RegularizedObjective::decayed_and_masked(const at::Tensor& derivative,
                                                    const at::Tensor& vector) const {
  if (weight_decays_.largest() == 0) {
    return learning_rates_.masked(derivative);
  }
  return learning_rates_.masked(
      derivative.add(weight_decays_.relative(vector), weight_decays_.largest()));
}

}  // namespace cacute::detail

#include "newton/newton_system.h"

#include <cacute/newton_options.h>

#include <cmath>

#include "base/errors.h"

namespace cacute::detail {

NewtonDirection NewtonSystem::regularised(double shift) {
  NewtonDirection result{{}, clamp_coefficient(shift)};
  Outcome outcome = solve(result.shift, result.direction);
  if (outcome == Outcome::Indefinite) {
    // The growth speeds up, so that even a shift far too low ends in few solves.
    for (double growth = 2; outcome == Outcome::Indefinite && std::isfinite(result.shift);
         growth *= 1.1) {
      result.shift *= growth;
      outcome = solve(result.shift, result.direction);
    }
    // A shift that only just succeeds leaves the matrix nearly singular, and the step huge.
    result.shift *= 2;
    outcome = solve(result.shift, result.direction);
  }
  return outcome == Outcome::Solved ? result : NewtonDirection{};
}

std::unique_ptr<NewtonSystem> newton_system(Landscape& landscape, const Point& point,
                                            const OptionSet& options) {
  const auto solver = std::get<std::string>(options.get("solver"));
  const std::int64_t size = point.x.numel();
  if (solver == "dense" && size > kMaxDenseSize) {
    refuse("{}: solver=dense takes at most {} parameters, got {}; use solver=matrix-free",
           options.method(), kMaxDenseSize, size);
  }
  if (solver == "dense" || (solver == "auto" && size <= kMaxAutoDenseSize)) {
    return dense_system(landscape.hessian(point), point.gradient);
  }
  const auto tolerance = std::get<double>(options.get("solver_tolerance"));
  const double default_tolerance = size <= kMaxAutoDenseSize ? 1e-6 : 0.5;
  return matrix_free_system(
      [&landscape, &point](const at::Tensor& v) { return landscape.hessian_product(point, v); },
      point.gradient, landscape.hessian_diagonal(point),
      {tolerance > 0 ? tolerance : default_tolerance,
       std::get<std::int64_t>(options.get("solver_iterations"))});
}

}  // namespace cacute::detail

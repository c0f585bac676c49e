#include <cacute/report.h>

#include <array>
#include <ostream>

namespace cacute {

Evaluations& Evaluations::operator+=(const Evaluations& other) {
  loss += other.loss;
  gradient += other.gradient;
  curvature += other.curvature;
  hessian += other.hessian;
  return *this;
}

const char* to_string(Status status) {
  constexpr std::array kNames{"moved", "converged", "stalled", "non_finite", "idle"};
  return kNames.at(static_cast<std::size_t>(status));
}

const char* to_string(Regime regime) {
  constexpr std::array kNames{"none", "cubic", "quadratic", "newton", "quasi_newton", "gradient"};
  return kNames.at(static_cast<std::size_t>(regime));
}

const char* to_string(CurvatureSource source) {
  constexpr std::array kNames{"none", "exact", "finite_difference"};
  return kNames.at(static_cast<std::size_t>(source));
}

std::ostream& operator<<(std::ostream& stream, Status status) {
  return stream << to_string(status);
}

std::ostream& operator<<(std::ostream& stream, Regime regime) {
  return stream << to_string(regime);
}

std::ostream& operator<<(std::ostream& stream, CurvatureSource source) {
  return stream << to_string(source);
}

}  // namespace cacute

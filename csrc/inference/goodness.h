#pragma once

#include <cmath>
#include <limits>

namespace cacute::detail {

/// How well a fit of `least_squares` describes its data.
struct Goodness {
  double freedom() const { return points - parameters; }
  double chi_square() const { return 2 * loss; }
  double reduced_chi_square() const {
    return freedom() > 0 ? chi_square() / freedom() : std::numeric_limits<double>::quiet_NaN();
  }
  /// −2·ln(likelihood), less a term that depends on the data alone.
  double misfit() const {
    return has_estimated_variance ? points * std::log(chi_square() / points) : chi_square();
  }
  double aic() const { return misfit() + 2 * parameters; }
  double bic() const { return misfit() + std::log(points) * parameters; }

  double loss;
  /// Those that have a weight, and those that are not fixed.
  double points;
  double parameters;
  bool has_estimated_variance;
};

}  // namespace cacute::detail

#pragma once

#include <vector>

namespace cacute::detail {

/// The t with P(|T| ≤ t) = level, for Student's T with these whole degrees of freedom. Infinitely
/// many give the normal distribution, and none give ∞. It refuses a level outside (0, 1).
double two_sided_quantile(double level, double freedom);
/// The same for many, of which few differ.
std::vector<double> two_sided_quantiles(double level, std::vector<double> freedoms);

}  // namespace cacute::detail

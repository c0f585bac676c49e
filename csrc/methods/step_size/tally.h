#pragma once

// Whether the batches agree on the sign of a figure, from the moving averages of its two parts.

#include <algorithm>

namespace cacute::detail {

/// The weight of a new term in a moving average over about the last eighth of a run.
inline double weight_in_run(double steps_before) {
  constexpr double kPartsOfRun = 8;
  return kPartsOfRun / (kPartsOfRun + steps_before);
}

inline void add_to_tally(double& gain, double& harm, double term, double weight) {
  gain += weight * (std::max(term, 0.0) - gain);
  harm += weight * (std::max(-term, 0.0) - harm);
}

/// From −1, if all batches find harm, to 1.
inline double agreement_of(double gain, double harm) {
  return gain + harm > 0 ? (gain - harm) / (gain + harm) : 0;
}

}  // namespace cacute::detail

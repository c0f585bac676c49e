#include "newton/newton_system.h"

#include <cmath>

#include "search/cubic_model.h"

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

}  // namespace cacute::detail

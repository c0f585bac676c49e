#pragma once

#include <chrono>
#include <string>

#include "problems/linear_problem.h"

namespace cacute::benchmarks {

class Stopwatch {
 public:
  double seconds() const { return std::chrono::duration<double>(Clock::now() - start_).count(); }

 private:
  using Clock = std::chrono::steady_clock;
  Clock::time_point start_ = Clock::now();
};

/// "logsumexp-RHO", or the path of a LIBSVM file, which gets ℓ2 = 1e-7.
problems::LinearProblem load_problem(const std::string& name);

// Each prints one JSON value.

/// For each optimizer and repeat, the [seconds, loss] of every evaluation that set a new low.
void race_lbfgs(const std::string& problem, int seed, double target, double time_limit);
/// A CaCuAdGD step on a 784-128-10 MLP, and the bare autograd calls that it makes.
void time_mlp_step();
/// A closed-form CaCuAdGD step, and its two sparse products.
void time_closed_form_step(const std::string& problem);

}  // namespace cacute::benchmarks

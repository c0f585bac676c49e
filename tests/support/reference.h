#pragma once

#include <string>
#include <vector>

#include "problems/linear_problem.h"
#include "support/helpers.h"

namespace cacute::testing {

/// The fields of each row of a file in tests/reference, without the header.
std::vector<std::vector<std::string>> reference_rows(const std::string& name);
double optimal_loss_of(const std::string& problem);

/// "logsumexp-0.5", or a public data set in `folder` with ℓ2 = 1e-7.
problems::LinearProblem reference_problem(const std::string& name, const std::string& folder = "");

/// The losses from step 0 on, until the target or the step limit.
std::vector<double> run_on(const problems::LinearProblem& problem, const std::string& method,
                           const Overrides& overrides, bool closed_form, int steps,
                           double target = -Range::kInfinity);

}  // namespace cacute::testing

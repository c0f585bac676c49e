#include "support/reference.h"

#include <sstream>

#include "problems/encoding.h"
#include "problems/problem_objective.h"

namespace cacute::testing {

std::vector<std::vector<std::string>> reference_rows(const std::string& name) {
  std::istringstream lines(read_file(source_path("reference/" + name)));
  std::vector<std::vector<std::string>> rows;
  for (std::string line; std::getline(lines, line);) {
    std::istringstream fields(line);
    std::vector<std::string>& row = rows.emplace_back();
    for (std::string field; std::getline(fields, field, ',');) {
      row.push_back(field);
    }
  }
  TORCH_CHECK(rows.size() > 1, "cannot read ", name);
  return {rows.begin() + 1, rows.end()};
}

double optimal_loss_of(const std::string& problem) {
  for (const auto& row : reference_rows("optima.csv")) {
    if (row[0] == problem) {
      return std::stod(row[2]);
    }
  }
  TORCH_CHECK(false, "no optimum for ", problem);
}

problems::LinearProblem reference_problem(const std::string& name, const std::string& folder) {
  if (name.rfind("logsumexp-", 0) == 0) {
    return problems::log_sum_exp_problem(std::stod(name.substr(name.find('-') + 1)), 0,
                                         torch::kDouble);
  }
  const data::Table table = data::read_libsvm(folder + name);
  return problems::Encoding::fit(table, {}).problem(table, 1e-7, torch::kDouble);
}

std::vector<double> run_on(const problems::LinearProblem& problem, const std::string& method,
                           const Overrides& overrides, bool closed_form, int steps, double target) {
  const Tensor x = problem.start.clone().requires_grad_();
  const auto optimizer = make_optimizer(method, {x}, overrides);
  const auto objective = problems::closed_form_objective(problem);
  const auto closure = [&] { return problem.loss(x); };
  std::vector<double> losses{closure().item<double>()};
  for (int step = 0; step < steps && losses.back() > target; ++step) {
    closed_form ? optimizer->step(*objective) : optimizer->step(closure);
    losses.push_back(closure().item<double>());
  }
  return losses;
}

}  // namespace cacute::testing

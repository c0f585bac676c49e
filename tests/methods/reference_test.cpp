#include "support/reference.h"

namespace cacute::testing {
namespace {

void expect_trajectories(const std::string& name, const std::string& folder = "") {
  const problems::LinearProblem problem = reference_problem(name, folder);
  int rows = 0;
  for (const auto& row : reference_rows("trajectories.csv")) {
    if (row[0] != name) {
      continue;
    }
    ++rows;
    const std::string& method = row[1];
    Overrides overrides{{"safeguard", false}, {"optimal_loss", optimal_loss_of(name)}};
    if (!row[2].empty()) {
      overrides["cubic_coefficient"] = std::stod(row[2]);
    }
    // Without its safeguard, CaCuAdaN+ diverges on log-sum-exp, and rounding soon decides its path.
    const int steps = method == "cacuadan+" && folder.empty() ? 3 : 10;
    std::vector<double> expected;
    for (int step = 0; step <= steps; ++step) {
      expected.push_back(std::stod(row[3 + step]));
    }
    EXPECT_TRUE(all_near(run_on(problem, method, overrides, true, steps), expected, 1e-6))
        << method << " in closed form";
    EXPECT_TRUE(all_near(run_on(problem, method, overrides, false, steps), expected, 1e-6))
        << method << " through autograd";
    if (has_option(method, "solver")) {
      overrides["solver"] = std::string("matrix-free");
      EXPECT_TRUE(all_near(run_on(problem, method, overrides, true, steps), expected, 1e-4))
          << method << " matrix-free";
    }
  }
  EXPECT_EQ(rows, 15);
}

void expect_convergence(const std::string& method, const std::string& name, double gap, int steps,
                        const std::string& folder = "", bool closed_form = true) {
  const double target = optimal_loss_of(name) + gap;
  const std::vector<double> losses =
      run_on(reference_problem(name, folder), method, {{"max_iter", std::int64_t{1}}}, closed_form,
             steps, target);
  EXPECT_LE(losses.back(), target) << method << " on " << name;
  EXPECT_GE(losses.back(), optimal_loss_of(name) - 1e-12) << method << " on " << name;
}

TEST(LogSumExp, TrajectoriesMatch) {
  expect_trajectories("logsumexp-0.5");
}

TEST(LogSumExp, InstancesMatch) {
  for (const auto& row : reference_rows("optima.csv")) {
    if (row[0].rfind("logsumexp", 0) == 0) {
      const problems::LinearProblem problem = reference_problem(row[0]);
      EXPECT_NEAR(problem.loss(problem.start).item<double>(), std::stod(row[1]), 1e-11);
      EXPECT_NEAR(problem.loss(0 * problem.start).item<double>(), std::stod(row[2]), 1e-11);
    }
  }
}

TEST(LogSumExp, MethodsReachTheOptimum) {
  expect_convergence("cacuadgd", "logsumexp-0.5", 1e-6, 2000);
  for (const std::string rho : {"0.75", "0.5", "0.25", "0.1", "0.05"}) {
    expect_convergence("cacuadan+", "logsumexp-" + rho, 1e-9, 200);
  }
  // SciPy's L-BFGS takes 225 evaluations.
  expect_convergence("caculbfgs", "logsumexp-0.5", 1e-6, 225);
  expect_convergence("caculbfgs", "logsumexp-0.5", 1e-6, 225, "", /*closed_form=*/false);
}

class Mushrooms : public PublicDataTest {};
class W8a : public PublicDataTest {};
class LogisticRegression : public PublicDataTest {};

TEST_F(Mushrooms, TrajectoriesMatch) {
  expect_trajectories("mushrooms", data_path(""));
}

TEST_F(Mushrooms, SingularHessianIsOrdinary) {
  problems::LinearProblem problem = reference_problem("mushrooms", data_path(""));
  problem.l2 = 0;
  for (const std::string method : {"cubic", "regnewton", "cacuadan", "cacuadan+"}) {
    EXPECT_LT(run_on(problem, method, {{"cubic_coefficient", 1e-4}}, true, 40).back(), 1e-3)
        << method;
  }
}

TEST_F(W8a, TrajectoriesMatch) {
  expect_trajectories("w8a", data_path(""));
}

TEST_F(LogisticRegression, MethodsReachTheOptimum) {
  expect_convergence("cacuadgd", "mushrooms", 1e-6, 200, data_path(""));
  expect_convergence("cacuadgd", "w8a", 1e-4, 800, data_path(""));
  // The limits for CaCuLBFGS are the evaluations of SciPy's L-BFGS.
  for (const auto& [name, evaluations] : {std::pair{"mushrooms", 35}, {"w8a", 202}, {"a9a", 343}}) {
    expect_convergence("cacuadan", name, 1e-9, 50, data_path(""));
    expect_convergence("cacuadan+", name, 1e-9, 50, data_path(""));
    expect_convergence("caculbfgs", name, 1e-6, evaluations, data_path(""));
    expect_convergence("caculbfgs", name, 1e-6, evaluations, data_path(""), /*closed_form=*/false);
  }
}

}  // namespace
}  // namespace cacute::testing

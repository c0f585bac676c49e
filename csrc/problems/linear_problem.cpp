#include "problems/linear_problem.h"

#include <ATen/ATen.h>

#include <cmath>

#include "data/split_mix.h"

namespace cacute::problems {

at::Tensor LinearProblem::weights(const at::Tensor& x) const {
  return link->outputs() == 1 ? x : x.view({design->columns(), link->outputs()});
}

at::Tensor LinearProblem::loss(const at::Tensor& x) const {
  const at::Tensor fit = link->loss(design->scores(weights(x)));
  return l2 == 0 ? fit : fit.add(at::dot(x, x), l2 / 2);
}

double LinearProblem::cubic_coefficient() const {
  return link->cubic_coefficient(*design, start.options());
}

LinearProblem LinearProblem::select(const std::vector<std::int64_t>& row_numbers) const {
  return {design->select(row_numbers), link->select(at::tensor(row_numbers, at::kLong)), l2, start};
}

LinearProblem log_sum_exp_problem(double rho, std::uint64_t seed,
                                  const at::TensorOptions& options) {
  constexpr std::int64_t kTerms = 500;
  constexpr std::int64_t kVariables = 200;
  data::SplitMix64 random(seed);
  std::vector<double> entries(kTerms * kVariables);
  for (double& entry : entries) {
    entry = 2 * random.uniform() - 1;
  }
  std::vector<double> offsets(kTerms);
  for (double& offset : offsets) {
    const double radius = std::sqrt(-2 * std::log(1 - random.uniform()));
    offset = -1 + radius * std::cos(2 * M_PI * random.uniform());
  }
  at::Tensor matrix = at::tensor(entries, at::kDouble).view({kTerms, kVariables});
  const at::Tensor b = at::tensor(offsets, at::kDouble);
  // This makes the gradient at 0 vanish.
  matrix -= at::matmul(at::softmax(-b / rho, 0), matrix);
  return {dense_design(matrix.to(options)), log_sum_exp_link(b.to(options), rho), 0,
          at::ones({kVariables}, options)};
}

}  // namespace cacute::problems

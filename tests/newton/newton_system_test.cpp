#include "newton/newton_system.h"

#include "support/helpers.h"

namespace cacute::testing {
namespace {

enum class Spectrum { Definite, Singular, Indefinite, HardCase };

struct RandomSystem {
  RandomSystem(Spectrum spectrum, std::int64_t size) {
    const Tensor basis = std::get<0>(torch::linalg_qr(torch::randn({size, size}, torch::kDouble)));
    const Tensor values = std::get<0>((3 * torch::randn({size}, torch::kDouble)).exp().sort());
    const Tensor parts = torch::randn({size}, torch::kDouble);
    if (spectrum == Spectrum::Singular) {
      values.narrow(0, 0, size / 2).zero_();
    } else if (spectrum != Spectrum::Definite) {
      values.narrow(0, 0, 1 + size % 2).fill_(-2);
    }
    if (spectrum == Spectrum::HardCase) {
      parts.mul_(1e-3).narrow(0, 0, 1 + size % 2).zero_();
    }
    hessian = basis.mm(values.diag()).mm(basis.t());
    gradient = basis.mv(parts);
    least_eigenvalue = values[0].item<double>();
  }

  double residual(const detail::NewtonDirection& solved) const {
    const Tensor& d = solved.direction;
    return ((hessian.mv(d) + solved.shift * d - gradient).norm() /
            (gradient.norm() + hessian.norm() * d.norm()))
        .item<double>();
  }

  std::unique_ptr<detail::NewtonSystem> matrix_free() const {
    return detail::matrix_free_system([this](const Tensor& v) { return hessian.mv(v); }, gradient,
                                      hessian.diagonal().abs(), {1e-9, 500});
  }

  Tensor hessian;
  Tensor gradient;
  double least_eigenvalue;
};

TEST(NewtonSystem, CubicStepMeetsTheConditionsOfAGlobalMinimum) {
  torch::manual_seed(0);
  for (const Spectrum spectrum :
       {Spectrum::Definite, Spectrum::Singular, Spectrum::Indefinite, Spectrum::HardCase}) {
    for (std::int64_t size = 2; size < 30; ++size) {
      const RandomSystem system(spectrum, size);
      const double coefficient = std::pow(10, size % 5 - 3);
      const auto solved = detail::dense_system(system.hessian, system.gradient)->cubic(coefficient);
      EXPECT_LT(system.residual(solved), 1e-13);
      EXPECT_NEAR(coefficient * solved.direction.norm().item<double>(), solved.shift,
                  1e-10 * solved.shift);
      EXPECT_GE(solved.shift + system.least_eigenvalue, -1e-10);
    }
  }
}

TEST(NewtonSystem, ExactHardCaseUsesTheLowestEigenvector) {
  const auto solved = detail::dense_system(torch::tensor({-2.0, 1.0}, torch::kDouble).diag(),
                                           torch::tensor({0.0, 3.0}, torch::kDouble))
                          ->cubic(1);
  EXPECT_NEAR(std::abs(solved.direction[0].item<double>()), std::sqrt(3.0), 1e-12);
  EXPECT_NEAR(solved.direction[1].item<double>(), 1, 1e-12);
}

TEST(NewtonSystem, MatrixFreeCubicStepMatchesTheDenseOne) {
  torch::manual_seed(1);
  for (const Spectrum spectrum : {Spectrum::Definite, Spectrum::Singular, Spectrum::Indefinite}) {
    for (std::int64_t size = 2; size < 20; ++size) {
      const RandomSystem system(spectrum, size);
      const Tensor dense =
          detail::dense_system(system.hessian, system.gradient)->cubic(1).direction;
      EXPECT_LT((system.matrix_free()->cubic(1).direction - dense).norm().item<double>(),
                1e-6 * dense.norm().item<double>());
    }
  }
}

TEST(NewtonSystem, ShiftIsRaisedOnlyWhereTheMatrixIsIndefinite) {
  torch::manual_seed(2);
  for (const Spectrum spectrum : {Spectrum::Singular, Spectrum::Indefinite}) {
    const RandomSystem system(spectrum, 12);
    for (const auto& solver :
         {detail::dense_system(system.hessian, system.gradient), system.matrix_free()}) {
      const auto solved = solver->regularised(0.01);
      EXPECT_LT(system.residual(solved), 1e-9);
      EXPECT_GT(solved.shift, -system.least_eigenvalue);
      EXPECT_EQ(solved.shift == 0.01, spectrum == Spectrum::Singular);
    }
  }
}

TEST(NewtonSystem, HessianIsFormedOnceAStepOrNotAtAll) {
  for (const auto& [size, hessians] :
       {std::pair<std::int64_t, int>{4, 1}, {kMaxAutoDenseSize + 1, 0}}) {
    const Tensor x = torch::full({size}, 3.0, torch::kDouble).requires_grad_();
    baselines::AdaN optimizer({x}, baselines::AdaNOptions().cubic_coefficient(1e-9));
    optimizer.step([&] { return (1 + x.square()).sqrt().sum(); });
    EXPECT_GT(optimizer.last_step().evaluations.gradient, 5) << "the search tried several shifts";
    EXPECT_EQ(optimizer.last_step().evaluations.hessian, hessians);
  }
  const Tensor large = torch::zeros({kMaxDenseSize + 1}).requires_grad_();
  EXPECT_THAT(error_of([&] {
                baselines::AdaN({large}, baselines::AdaNOptions().solver("dense")).step([&] {
                  return bowl(large);
                });
              }),
              HasSubstr("at most 20000 parameters"));
}

}  // namespace
}  // namespace cacute::testing

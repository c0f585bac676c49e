#include "jacobians/linearizer.h"

#include "fitting/user_function.h"
#include "support/suites.h"

namespace cacute::testing {
namespace {

/// What the linearizer makes of a function at a random point.
struct Linearized {
  Linearized(const FitFunction& function, const Tensor& x, bool is_batch = false,
             std::int64_t most_entries = 1 << 24) {
    const torch::NoGradGuard no_grad;
    const detail::StartForm form(x, is_batch, "test");
    detail::Recorder recorder(
        std::make_shared<detail::UserFunction>(form, detail::without_args(function), nullptr), {});
    detail::Linearizer linearizer(recorder, routes, {most_entries, false});
    const detail::Jacobian jacobian = linearizer.at(form.starts({}).rows);
    counts = recorder.evaluations();
    is_matrix = jacobian.is_matrix();

    const Tensor v = torch::randn(form.starts({}).rows.sizes(), torch::kDouble).to(x.device());
    const Tensor product =
        is_matrix ? jacobian.columns.mT().bmm(v.unsqueeze(2)) : jacobian.times(v);
    const torch::AutoGradMode recording(true);
    const Tensor step = 1e-6 * v.view(x.sizes());
    const Tensor expected = (function(x + step) - function(x - step)).detach().flatten() / 2e-6;
    error = ((product.flatten() - expected).norm() / expected.norm()).item<double>();
  }

  detail::Routes routes;
  Evaluations counts;
  bool is_matrix;
  double error;
};

/// Checks the Jacobian, and how many passes of autograd it took besides the sweeps and their check.
void expect_passes(const Linearized& found, std::int64_t passes) {
  EXPECT_LT(found.error, 1e-7);
  EXPECT_EQ(found.counts.curvature, passes);
  EXPECT_EQ(found.counts.loss, 1);
}

/// A network of 2, 4 and 2 units, from the first 22 entries of p.
Tensor small_network(
    const Tensor& p, const Tensor& points,
    const FitFunction& between = [](const Tensor& hidden) { return hidden; }) {
  const Tensor hidden = torch::linear(points, p.slice(0, 0, 8).view({4, 2}), p.slice(0, 8, 12));
  return between(hidden).tanh().mm(p.slice(0, 12, 20).view({4, 2})) + p.slice(0, 20, 22);
}

TEST_P(Fitting, CurvesTakeOneSweep) {
  const Tensor t = random({30});
  const Tensor grid = random({5, 6});
  for (const FitFunction& curve : std::vector<FitFunction>{
           [&](const Tensor& p) { return p[0] * (-t / p[1].exp()).exp() + p[2] * p[3] * p[0]; },
           [&](const Tensor& p) { return (grid * p[0] + p[1]).sin() * p[2] - p[3]; },
           [&](const Tensor& p) {
             return (t.unsqueeze(1) * p.slice(0, 1, 4, 2)).exp().mv(p.slice(0, 0, 4, 2));
           },
           [&](const Tensor& p) {
             return torch::cat({(t.unsqueeze(1) * p).sin().sum(1), 0.1 * p, p[2].view({1})});
           }}) {
    expect_passes({curve, random({4})}, 0);
  }
}

TEST_P(Fitting, RandomBroadcastsAreRightAlsoWhereTheirSizesCoincide) {
  const std::vector<std::vector<std::int64_t>> shapes{{1}, {3}, {3, 1}, {1, 3}, {3, 3}, {3, 1, 1}};
  for (const auto& first : shapes) {
    for (const auto& second : shapes) {
      const Tensor data = random({3, 3});
      const std::int64_t split = c10::multiply_integers(first);
      const Linearized found(
          [&](const Tensor& p) {
            return (p.slice(0, 0, split).view(first) * data).sin() * p.slice(0, split).view(second);
          },
          random({split + c10::multiply_integers(second)}));
      EXPECT_LT(found.error, 1e-7) << torch::IntArrayRef(first) << torch::IntArrayRef(second);
    }
  }
}

TEST_P(Fitting, ABatchOfCurvesTakesOneSweepOrAPassForEachParameter) {
  const Tensor t = random({9});
  const auto column = [](const Tensor& p, int j) { return p.select(1, j).unsqueeze(1); };
  // As many fits as points, so that the two cannot be told apart by their number.
  expect_passes({[&](const Tensor& p) { return column(p, 0) * (t * column(p, 1)).sin(); },
                 random({9, 2}), true},
                0);
  expect_passes({[&](const Tensor& p) { return (column(p, 0) * t).softmax(1) + column(p, 1); },
                 random({9, 2}), true},
                1);
}

TEST_P(Fitting, NetworksTakeASweepForEachOutputWhereverTheirRowsGo) {
  const Tensor points = random({40, 2});
  const Tensor order = torch::randperm(40).slice(0, 0, 30).to(device());
  const auto derivative = [](const Tensor& y, const Tensor& x) {
    return torch::autograd::grad({y.sum()}, {x}, {}, true, true)[0].select(1, 0);
  };
  for (const FitFunction& residuals : std::vector<FitFunction>{
           [&](const Tensor& p) { return small_network(p, points); },
           [&](const Tensor& p) { return small_network(p, points).t().reshape({-1}); },
           [&](const Tensor& p) { return small_network(p, points).sum(1).index_select(0, order); },
           [&](const Tensor& p) {
             return small_network(p, points.repeat({2, 1})).view({40, 4}).mean(1);
           },
           [&](const Tensor& p) {
             const Tensor x = points.clone().requires_grad_();
             const Tensor u = small_network(p, x).select(1, 0);
             return torch::cat({p[22] * derivative(derivative(u, x), x) + u, u.slice(0, 0, 3)});
           }}) {
    const Linearized found(residuals, random({23}));
    EXPECT_LT(found.error, 1e-7);
    EXPECT_EQ(found.counts.curvature, 0);
  }
}

TEST_P(Fitting, OperationsOnARowKeepTheSweeps) {
  const Tensor points = random({40, 2});
  for (const FitFunction& boundary :
       std::vector<FitFunction>{[](const Tensor& x) { return (1 - x.square()).prod(1); },
                                [](const Tensor& x) { return x.norm(2, 1); },
                                [](const Tensor& x) { return x.logsumexp(1); }}) {
    const auto slope_of = [](const Tensor& y, const Tensor& x) {
      return torch::autograd::grad({y.sum()}, {x}, {}, true, true)[0].select(1, 0);
    };
    const Linearized found(
        [&](const Tensor& p) {
          const Tensor x = points.clone().requires_grad_();
          return slope_of(slope_of(small_network(p, x).sum(1) * boundary(x), x), x);
        },
        random({22}));
    expect_passes(found, 0);
    EXPECT_FALSE(found.routes.obstacle);
  }
}

TEST_P(Fitting, RowsThatMixFallBackForTheLayersBeforeThem) {
  const Tensor points = random({40, 2});
  const FitFunction normalised = [](const Tensor& hidden) {
    return torch::batch_norm(hidden, {}, {}, {}, {}, true, 0.1, 1e-5, false);
  };
  const FitFunction slightly_mixed = [](const Tensor& hidden) {
    return hidden + 1e-6 * hidden.roll(1, 0);
  };
  for (const FitFunction& mixing : {normalised, slightly_mixed}) {
    const Linearized found([&](const Tensor& p) { return small_network(p, points, mixing); },
                           random({22}));
    EXPECT_LT(found.error, 1e-7);
    EXPECT_THAT(found.routes.missing, AllOf(::testing::Ge(8), ::testing::Le(12)));
    EXPECT_THAT(found.routes.obstacle.value_or(""),
                ::testing::AnyOf(HasSubstr("BatchNorm"), "Roll"));
  }
  // A stencil's rows cancel under a seed of ones, and under their numbers too.
  EXPECT_LT(
      Linearized([&](const Tensor& p) { return small_network(p, points).diff(2, 0); }, random({22}))
          .error,
      1e-7);
}

TEST_P(Fitting, OtherFunctionsTakeTheCheaperMode) {
  const Tensor wide = random({3, 20});
  expect_passes({[&](const Tensor& p) { return wide.mv(p.cumsum(0)).sin(); }, random({20})}, 3);
  expect_passes({[&](const Tensor& p) { return wide.t().mv(p.cumsum(0)).sin(); }, random({3})}, 3);
}

TEST_P(Fitting, WhatAutogradCannotSeeComesFromDifferences) {
  const Tensor t = random({30});
  const Linearized all([&](const Tensor& p) { return (p[0] * t + p[1]).sin().detach(); },
                       random({2}));
  EXPECT_LT(all.error, 1e-7);
  EXPECT_FALSE(all.routes.has_derivative);
  const Linearized one([&](const Tensor& p) { return (p[0].detach() * t + p[1]).sin(); },
                       random({2}));
  EXPECT_LT(one.error, 1e-7);
  EXPECT_EQ(one.counts.loss, 4);
}

TEST_P(Fitting, TablesGiveASparseJacobianUnlessAResidualUsesTwoRows) {
  const auto rows = [](std::int64_t count) {
    return torch::randint(count, {900}, torch::kLong).to(device());
  };
  const Tensor first = rows(100);
  const Tensor second = rows(20);
  const auto residuals = [&](bool uses_two_rows) {
    return [&, uses_two_rows](const Tensor& p) {
      const Tensor points = p.slice(0, 0, 300).view({100, 3});
      const Tensor turns = p.slice(0, 300, 360).view({20, 3}).softmax(1);
      const Tensor others = uses_two_rows ? points : turns;
      return (points.index_select(0, first) * others.index_select(0, second) * p[360]).sum(1).sin();
    };
  };
  for (const bool uses_two_rows : {false, true}) {
    const Linearized found(residuals(uses_two_rows), random({361}));
    EXPECT_LT(found.error, 1e-7);
    EXPECT_FALSE(found.is_matrix);
    EXPECT_EQ(found.routes.may_have_blocks, !uses_two_rows);
    EXPECT_LT(found.counts.curvature, 15);
  }
}

TEST_P(Fitting, PastItsMemoryThereAreOnlyProducts) {
  const Tensor points = random({40, 2});
  const Linearized found([&](const Tensor& p) { return small_network(p, points); }, random({22}),
                         false, 100);
  EXPECT_FALSE(found.is_matrix);
  EXPECT_LT(found.error, 1e-7);
}

}  // namespace
}  // namespace cacute::testing

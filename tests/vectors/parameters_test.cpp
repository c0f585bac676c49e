#include <ATen/autocast_mode.h>

#include "support/suites.h"

namespace cacute::testing {
namespace {

TEST_P(EveryMethod, LinearLossHasZeroCurvature) {
  const Tensor x = parameter();
  const auto optimizer = make({x}, {{"optimal_loss", -1e3}});
  const std::vector<double> losses = losses_of(
      *optimizer, [&] { return x.sum(); }, 3);
  EXPECT_LT(losses.back(), losses.front());
  EXPECT_TRUE(x.isfinite().all().item<bool>());
  const double curvature = optimizer->last_step().curvature;
  EXPECT_TRUE(curvature == 0 || std::isnan(curvature)) << curvature;
  EXPECT_EQ(warnings.count("second derivative"), 0);
}

TEST_P(EveryMethod, UnusedFrozenRepeatedAndEmptyParametersChangeNothing) {
  const Tensor plain = parameter();
  const Tensor x = parameter();
  const Tensor unused = parameter({2});
  const Tensor frozen = torch::ones({4}, float64());
  const Tensor empty = parameter({0});
  // Adam's ε is relative to the mean over all parameters, and AdGD's first step to their norm.
  const Overrides overrides{{"eps", 1e-14}};
  EXPECT_TRUE(all_near(losses_of(
                           *make({unused, x, frozen, empty, x}, overrides),
                           [&] { return bowl(x * frozen) + empty.sum() + 1; }, 5),
                       losses_of(
                           *make({plain}, overrides), [&] { return bowl(plain) + 1; }, 5),
                       1e-8));
  EXPECT_TRUE(torch::allclose(unused.cpu(), parameter({2}).cpu(), 0, 1e-12));
  EXPECT_TRUE(same_bits(frozen, torch::ones_like(frozen)));
}

TEST_P(EveryMethod, ParametersTiedThroughTheirMemoryAreOne) {
  const Tensor plain = parameter();
  const Tensor first = parameter();
  const Tensor second = first.detach().requires_grad_();
  EXPECT_TRUE(
      all_near(losses_of(
                   *make({first, second}), [&] { return bowl(first) + bowl(second) / 2 + 1; }, 5),
               losses_of(
                   *make({plain}), [&] { return bowl(plain) * 1.5 + 1; }, 5),
               1e-8));
}

TEST_P(EveryMethod, ParameterMayBeUsedInSomeStepsOnly) {
  const Tensor always = parameter();
  const Tensor sometimes = parameter();
  const auto optimizer = make({always, sometimes});
  const auto whole = [&] { return bowl(always) + bowl(sometimes); };
  const auto first = whole().item<double>();
  for (int step = 0; step < 300 && whole().item<double>() > first / 20; ++step) {
    optimizer->step([&] { return step % 2 == 0 ? whole() : bowl(always); });
  }
  EXPECT_LE(whole().item<double>(), first / 20);
}

TEST_P(EveryMethod, GroupMayBeAddedOrUnfrozenLater) {
  const Tensor x = parameter();
  const Tensor thawed = parameter({3}).requires_grad_(false);
  const Tensor added = parameter({2});
  const auto closure = [&] { return bowl(x) + bowl(thawed) + bowl(added); };
  const auto optimizer = make({x, thawed}, {{"optimal_loss", 0.0}});
  losses_of(*optimizer, closure, 2);
  EXPECT_TRUE(same_bits(thawed, parameter({3})));
  thawed.requires_grad_();
  losses_of(*optimizer, closure, 2);
  EXPECT_FALSE(same_bits(thawed, parameter({3})));
  optimizer->add_param_group(torch::optim::OptimizerParamGroup({added}));
  EXPECT_TRUE(trains(*optimizer, closure));
}

TEST_P(EveryMethod, SplittingTheParametersChangesNoBit) {
  const Tensor whole = parameter({6});
  std::vector<Tensor> pieces;
  for (const Tensor& piece : whole.detach().split_with_sizes({1, 3, 2})) {
    pieces.push_back(piece.clone().requires_grad_());
  }
  losses_of(
      *make({whole}, blind_to_shapes(method())), [&] { return bowl(torch::cat({whole})); }, 5);
  losses_of(
      *make(pieces, blind_to_shapes(method())), [&] { return bowl(torch::cat(pieces)); }, 5);
  EXPECT_TRUE(same_bits(torch::cat(pieces), whole));
}

TEST_P(EveryMethod, LayoutsAreKeptAndChangeNothing) {
  const Tensor plain = parameter({1, 2, 2, 2});
  const Tensor plain_matrix = parameter({2, 3});
  const Tensor image = plain.detach().clone(torch::MemoryFormat::ChannelsLast).requires_grad_();
  const Tensor matrix = plain_matrix.detach().t().contiguous().t().detach().requires_grad_();
  const auto strides = image.strides().vec();
  EXPECT_TRUE(all_near(
      losses_of(
          *make({image, matrix}), [&] { return bowl(image) + bowl(matrix); }, 3),
      losses_of(
          *make({plain, plain_matrix}), [&] { return bowl(plain) + bowl(plain_matrix); }, 3),
      1e-12));
  EXPECT_EQ(image.strides().vec(), strides);
  EXPECT_EQ(image.grad().strides().vec(), strides);
  EXPECT_FALSE(matrix.is_contiguous());
}

TEST_P(EveryMethod, ComplexParameterIsItsTwoRealParts) {
  const Tensor odd = parameter({1});
  const Tensor z = torch::view_as_complex(parameter({2, 2}).detach()).clone().requires_grad_();
  const Tensor plain_odd = parameter({1});
  const Tensor plain = parameter({2, 2});
  EXPECT_TRUE(all_near(losses_of(
                           *make({odd, z}, blind_to_shapes(method())),
                           [&] {
                             return bowl(odd) + bowl(torch::view_as_real(z)) +
                                    torch::real(z * z.conj()).sum();
                           },
                           4),
                       losses_of(
                           *make({plain_odd, plain}, blind_to_shapes(method())),
                           [&] { return bowl(plain_odd) + bowl(plain) + plain.square().sum(); }, 4),
                       1e-8));
}

TEST_P(EveryMethod, Float32MayStandBesideFloat64) {
  const Tensor narrow = parameter({3}, torch::kFloat);
  const Tensor wide = parameter({3});
  EXPECT_TRUE(trains(*make({narrow, wide}), [&] { return bowl(narrow) + bowl(wide); }));
  EXPECT_EQ(narrow.grad().scalar_type(), torch::kFloat);
  EXPECT_EQ(wide.grad().scalar_type(), torch::kDouble);
}

TEST_P(EveryMethod, Bfloat16Trains) {
  const Tensor x = parameter({4}, torch::kBFloat16);
  EXPECT_TRUE(trains(*make({x}), [&] { return bowl(x); }));
  EXPECT_EQ(x.scalar_type(), torch::kBFloat16);
}

TEST_P(EveryMethodOnHost, AutocastAroundTheStepTrains) {
  const Tensor x = parameter({2, 2}, torch::kFloat);
  const Tensor identity = torch::eye(2);
  const auto optimizer = make({x});
  const c10::impl::LocalDispatchKeySet plain_keys = c10::impl::tls_local_dispatch_key_set();
  c10::impl::tls_set_dispatch_key_excluded(c10::DispatchKey::AutocastCPU, false);
  EXPECT_TRUE(trains(*optimizer, [&] {
    const Tensor product = identity.mm(x);
    EXPECT_EQ(product.scalar_type(), torch::kBFloat16);
    return bowl(product.to(torch::kFloat));
  }));
  c10::impl::_force_tls_local_dispatch_key_set(plain_keys);
}

TEST_P(EveryMethodOnHost, SparseGradientsMatchDenseOnes) {
  const Tensor rows = torch::tensor({0, 2, 2});
  const auto losses = [&](bool sparse) {
    const Tensor table = parameter({3, 2});
    return losses_of(
        *make({table}), [&] { return bowl(torch::embedding(table, rows, -1, false, sparse)) + 1; },
        5);
  };
  EXPECT_TRUE(all_near(losses(true), losses(false), 1e-4));
}

TEST_P(EveryMethodOnHost, WhatCannotWorkIsRefusedByName) {
  const Tensor block = torch::zeros({6});
  EXPECT_THAT(error_of([&] { make({torch::eye(2).to_sparse().requires_grad_()}); }),
              HasSubstr("parameter 0 is sparse"));
  EXPECT_THAT(error_of([&] { make({torch::ones({1}).expand({3}).detach().requires_grad_()}); }),
              HasSubstr("parameter 0 is expanded"));
  EXPECT_THAT(error_of([&] {
                make({block.narrow(0, 0, 4).detach().requires_grad_(),
                      block.narrow(0, 2, 4).detach().requires_grad_()});
              }),
              HasSubstr("parameters 0 and 1 overlap"));
}

}  // namespace
}  // namespace cacute::testing

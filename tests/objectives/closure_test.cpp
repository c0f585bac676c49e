#include "support/suites.h"

namespace cacute::testing {
namespace {

/// x ↦ bowl(x), with a derivative that autograd cannot follow further.
struct OpaqueBowl : torch::autograd::Function<OpaqueBowl> {
  static Tensor forward(torch::autograd::AutogradContext* context, const Tensor& x) {
    context->save_for_backward({x});
    return bowl(x);
  }

  static torch::autograd::variable_list backward(torch::autograd::AutogradContext* context,
                                                 const torch::autograd::variable_list& seeds) {
    const torch::AutoGradMode recording(true);
    const Tensor x = context->get_saved_variables()[0].detach().requires_grad_();
    return {torch::autograd::grad({bowl(x)}, {x})[0] * seeds[0].detach()};
  }
};

bool measures_curvature(const std::string& method) {
  return !is_adam(method) && method != "adgd" && method != "polyak" && method != "nesterovls";
}

TEST_P(EveryMethod, ReturnsTheLossBeforeTheStepAndLeavesItsGradient) {
  const Tensor x = parameter();
  const Tensor expected_loss = bowl(x);
  const Tensor expected_gradient = torch::autograd::grad({expected_loss}, {x})[0];
  const auto optimizer = make({x}, {{"weight_decay", 0.1}});
  const Tensor loss = optimizer->step([&] { return bowl(x); });
  EXPECT_FALSE(loss.requires_grad());
  EXPECT_TRUE(same_bits(loss, expected_loss));
  EXPECT_TRUE(same_bits(x.grad(), expected_gradient));
  EXPECT_EQ(optimizer->last_step().status, Status::Moved);
  EXPECT_GE(optimizer->last_step().evaluations.gradient, 1);
  EXPECT_EQ(error_of([&] { optimizer->zero_grad(); }), "no error");
}

TEST_P(EveryMethod, ClosureWrittenForLbfgsFollowsTheExactPath) {
  const Tensor exact = parameter();
  const Tensor x = parameter();
  const auto optimizer = make({x});
  const auto closure = [&] {
    optimizer->zero_grad();
    Tensor loss = bowl(x) + 1;
    loss.backward();
    return loss;
  };
  const Overrides no_trial_graphs{{"grad_in_trials", false}};
  EXPECT_TRUE(all_near(losses_of(*optimizer, closure, 10),
                       losses_of(
                           *make({exact}, no_trial_graphs), [&] { return bowl(exact) + 1; }, 10),
                       1e-4));
  EXPECT_EQ(warnings.count("second derivative"), 0);
}

TEST_P(EveryMethod, CustomFunctionWithOnlyAFirstDerivativeFallsBack) {
  const Tensor exact = parameter();
  const Tensor x = parameter();
  // With so low a coefficient, the casual methods need their Hessian too.
  const Overrides overrides{{"cubic_coefficient", 0.01}};
  EXPECT_TRUE(all_near(losses_of(
                           *make({x}, overrides), [&] { return OpaqueBowl::apply(x) + 1; }, 5),
                       losses_of(
                           *make({exact}, overrides), [&] { return bowl(exact) + 1; }, 5),
                       1e-4));
  EXPECT_EQ(warnings.count("OpaqueBowl"), measures_curvature(method()) ? 1 : 0);
}

TEST_P(EveryMethod, SecondDerivativeThatIsSilentlyLeftOutCostsOnlyTrials) {
  const Tensor x = parameter();
  const auto closure = [&] { return OpaqueBowl::apply(x) + 0.01 * bowl(x); };
  const auto optimizer = make({x});
  const std::vector<double> losses = losses_of(*optimizer, closure, 30);
  EXPECT_LT(losses.back(), losses.front());
  EXPECT_TRUE(!is_monotone(method()) || std::is_sorted(losses.rbegin(), losses.rend()));
}

TEST_P(EveryMethodOnHost, OperationsWithoutASecondDerivativeWarnOnceAndTrain) {
  const Tensor points = random({3, 2});
  const Tensor indices = torch::tensor({0, 1, 2, 1});
  const Tensor offsets = torch::tensor({0, 2});
  const Tensor grid = random({1, 2, 2, 2}).tanh() / 2;
  const std::map<std::string, std::function<Tensor(const Tensor&)>> operations {
    {"cdist", [&](const Tensor& x) { return torch::cdist(x, points + 3); }},
        {"embedding_bag",
         [&](const Tensor& x) { return std::get<0>(torch::embedding_bag(x, indices, offsets)); }},
        {"grid_sampler",
         [&](const Tensor& x) {
           return torch::grid_sampler(x.view({1, 1, 3, 2}), grid, 0, 0, true);
         }},
#if TORCH_VERSION_MAJOR >= 2
        {"attention", [&](const Tensor& x) {
           const Tensor heads = x.view({1, 1, 3, 2});
           return torch::scaled_dot_product_attention(heads, heads, heads);
         }},
#endif
  };
  for (const auto& entry : operations) {
    const auto& operation = entry.second;
    const Tensor x = parameter({3, 2});
    const Tensor target = operation(torch::ones_like(x));
    const auto closure = [&] { return (operation(x) - target).square().mean(); };
    // Later releases of LibTorch add second derivatives.
    const bool is_missing =
        error_of([&] {
          torch::autograd::grad({torch::autograd::grad({closure()}, {x}, {}, true, true)[0].sum()},
                                {x});
        }) != "no error";
    const Warnings seen;
    const auto optimizer = make({x});
    EXPECT_TRUE(trains(*optimizer, closure)) << entry.first;
    EXPECT_LE(seen.count("second derivative"), 1) << entry.first;
    if (method() == "cacuadgd") {
      EXPECT_EQ(seen.count(entry.first), is_missing ? 1 : 0) << entry.first;
      EXPECT_EQ(optimizer->last_step().curvature_source,
                is_missing ? CurvatureSource::FiniteDifference : CurvatureSource::Exact);
    }
  }
}

TEST_P(EveryMethod, ClosureMayDifferentiateItsInputsUnderNoGrad) {
  const Tensor x = parameter();
  const Tensor inputs = torch::full({4}, 0.5, float64()).requires_grad_();
  const auto closure = [&] {
    return bowl(torch::autograd::grad({(x * inputs.square()).sum()}, {inputs}, {}, true, true)[0]);
  };
  const torch::NoGradGuard no_grad;
  EXPECT_TRUE(trains(*make({x}), closure));
  EXPECT_FALSE(inputs.grad().defined());
}

TEST_P(EveryMethod, DropoutAndBatchNormAdvanceAsAfterOneForwardPass) {
  const Tensor inputs = random({16, 3});
  const Tensor x = parameter({3});
  torch::nn::BatchNorm1d normalize(torch::nn::BatchNorm1dOptions(3).affine(false));
  normalize->to(device());
  std::vector<Tensor> masks;
  const auto closure = [&] {
    masks.push_back(torch::dropout(torch::ones_like(inputs), 0.5, /*train=*/true));
    const Tensor features = normalize((inputs + x).to(torch::kFloat));
    return bowl(x) + (features * masks.back() * x).square().mean();
  };
  const auto next_numbers = [&] {
    return torch::cat({torch::rand({2}, float64()).cpu(), torch::rand({2}, torch::kDouble)});
  };
  const auto start_over = [&] {
    torch::manual_seed(1);
    if (auto generator = detail::default_generator(device())) {
      generator->set_current_seed(2);
    }
    normalize->reset_running_stats();
    masks.clear();
  };
  start_over();
  closure();
  const Tensor expected_mean = normalize->running_mean.clone();
  const Tensor expected_numbers = next_numbers();

  start_over();
  const auto optimizer = make({x}, {{"max_iter", std::int64_t{1}}});
  optimizer->preserve_buffers(normalize->buffers());
  optimizer->step(closure);
  EXPECT_EQ(optimizer->last_step().status, Status::Moved);
  EXPECT_TRUE(same_bits(normalize->running_mean, expected_mean));
  EXPECT_EQ(normalize->num_batches_tracked.item<std::int64_t>(), 1);
  EXPECT_TRUE(same_bits(next_numbers(), expected_numbers));
  for (const Tensor& mask : masks) {
    EXPECT_TRUE(same_bits(mask, masks.front()));
  }
}

TEST_P(EveryMethodOnHost, FollowsTheBuffersOfAModule) {
  const Tensor x = parameter();
  torch::nn::Module module;
  const auto optimizer = make({x});
  optimizer->preserve_buffers(module);
  const Tensor calls = module.register_buffer("calls", torch::zeros({1}));
  optimizer->step([&] {
    calls.add_(1);
    Tensor loss = bowl(x);
    loss.backward();
    return loss;
  });
  EXPECT_EQ(calls.item<double>(), 1);
}

TEST_P(EveryMethodOnHost, ReplaysTheUsersOwnGenerator) {
  const Tensor x = parameter();
  const at::Generator generator = at::detail::createCPUGenerator(3);
  std::set<double> draws;
  const auto optimizer = make({x});
  optimizer->preserve_generators({generator});
  losses_of(
      *optimizer,
      [&] {
        draws.insert(torch::rand({}, generator).item<double>());
        return bowl(x);
      },
      3);
  EXPECT_EQ(draws.size(), 3U);
}

TEST_P(EveryMethod, WithoutAClosureItUsesTheGraphOrShowsTheLineToWrite) {
  const Tensor x = parameter();
  const auto optimizer = make({x});
  bowl(x).backward();
  if (!is_adam(method())) {
    EXPECT_THAT(error_of([&] { optimizer->step(); }),
                AllOf(HasSubstr("needs a closure"), HasSubstr("optimizer.step([&] { return")));
    EXPECT_TRUE(same_bits(x, parameter()));
  }
  if (!works_in_place(method())) {
    return;
  }
  const Tensor expected = parameter();
  losses_of(
      *make({expected}), [&] { return bowl(expected); }, 25);
  for (int step = 0; step < 25; ++step) {
    optimizer->zero_grad();
    bowl(x).backward({}, /*retain_graph=*/true, /*create_graph=*/true);
    optimizer->step();
    EXPECT_FALSE(x.grad().requires_grad());
  }
  EXPECT_TRUE(same_bits(x, expected));
}

TEST_P(EveryMethod, ObjectiveThatOnlyEvaluatesIsEnough) {
  struct BowlObjective : Objective {
    Evaluation evaluate(const Tensor& x) override {
      const torch::AutoGradMode recording(true);
      const Tensor leaf = x.detach().requires_grad_();
      const Tensor loss = bowl(leaf) + 1;
      return {loss.detach(), torch::autograd::grad({loss}, {leaf})[0]};
    }
  } objective;
  const Tensor x = parameter({2, 2});
  const auto optimizer = make({x}, blind_to_shapes(method()));
  std::vector<double> losses(5);
  for (double& loss : losses) {
    loss = optimizer->step(objective).item<double>();
  }
  const Tensor exact = parameter();
  EXPECT_TRUE(
      all_near(losses,
               losses_of(
                   *make({exact}, blind_to_shapes(method())), [&] { return bowl(exact) + 1; }, 5),
               1e-4));
}

}  // namespace
}  // namespace cacute::testing

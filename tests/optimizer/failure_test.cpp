#include "support/suites.h"

namespace cacute::testing {
namespace {

/// Two runs of one method, of which only one meets the trouble.
class Twins {
 public:
  Twins(const std::string& method, Tensor first, Tensor second)
      : x(std::move(first)),
        optimizer(make_optimizer(method, {x})),
        calm_x_(std::move(second)),
        calm_optimizer_(make_optimizer(method, {calm_x_})) {
    advance(2);
  }

  ::testing::AssertionResult go_on_alike() {
    if (auto result = same_state(optimizer->snapshot(), calm_optimizer_->snapshot()); !result) {
      return result;
    }
    advance(2);
    return same_bits(x, calm_x_);
  }

  Tensor x;
  std::unique_ptr<Optimizer> optimizer;

 private:
  void advance(int steps) {
    losses_of(
        *optimizer, [&] { return bowl(x); }, steps);
    losses_of(
        *calm_optimizer_, [&] { return bowl(calm_x_); }, steps);
  }

  Tensor calm_x_;
  std::unique_ptr<Optimizer> calm_optimizer_;
};

TEST_P(EveryMethod, NanBatchLeavesNoTrace) {
  Twins twins(method(), parameter(), parameter());
  const Tensor& x = twins.x;
  const Tensor statistic = torch::zeros({2}, float64());
  twins.optimizer->preserve_buffers({statistic});
  const std::vector<Closure> bad_batches{[&] { return bowl(x) * NAN; },
                                         [&] { return bowl(x) + INFINITY; },
                                         [&] { return bowl(x) + (x - x.detach()).sqrt().sum(); }};
  for (const Closure& batch : bad_batches) {
    twins.optimizer->step([&] {
      statistic.add_(NAN);
      return batch();
    });
    EXPECT_EQ(twins.optimizer->last_step().status, Status::NonFinite);
  }
  EXPECT_EQ(warnings.count("not finite"), 1);
  EXPECT_TRUE(same_bits(statistic, torch::zeros_like(statistic)));
  EXPECT_TRUE(twins.go_on_alike());
}

TEST_P(EveryMethod, ExceptionAtAnyCallPassesThroughAndLeavesNoTrace) {
  struct Interruption {};
  int interruptions = 0;
  for (int fatal_call = 1; fatal_call < 20; ++fatal_call) {
    Twins twins(method(), parameter(), parameter());
    int calls = 0;
    try {
      twins.optimizer->step([&] {
        if (++calls == fatal_call) {
          throw Interruption();
        }
        return bowl(twins.x);
      });
      break;
    } catch (const Interruption&) {
      ++interruptions;
    }
    EXPECT_TRUE(twins.go_on_alike()) << "after an exception in call " << fatal_call;
  }
  EXPECT_GE(interruptions, is_monotone(method()) ? 2 : 1);
}

TEST_P(EveryMethod, BadReturnValueIsAClearError) {
  Twins twins(method(), parameter(), parameter());
  const auto error_for = [&](const Closure& closure) {
    return error_of([&] { twins.optimizer->step(closure); });
  };
  EXPECT_THAT(error_for([&] { return twins.x * 2; }), HasSubstr("scalar loss, got shape [4]"));
  EXPECT_THAT(error_for([] { return Tensor(); }), HasSubstr("undefined tensor"));
  EXPECT_THAT(error_for([&] { return bowl(twins.x).detach(); }), HasSubstr("detached"));
  EXPECT_THAT(error_for([&] { return twins.x.argmax(); }), HasSubstr("floating-point"));
  EXPECT_TRUE(twins.go_on_alike());
}

TEST_P(EveryMethod, StaysWhereTheLossIsFinite) {
  // The least loss, 0, lies at 0.001, next to the edge of the logarithm's domain.
  const Tensor x = torch::tensor({1.0, 2.0}).to(float64()).requires_grad_();
  const auto closure = [&] { return (x - 0.001 - 0.001 * (x / 0.001).log()).sum(); };
  EXPECT_TRUE(trains(*make({x}, {{"stay_finite", true}}), closure, 0.01));
  EXPECT_EQ(warnings.count("not finite"), 0);
}

TEST_P(EveryMethod, StartAtTheMinimumHasConverged) {
  const Tensor x = torch::ones({3}, float64()).requires_grad_();
  const auto optimizer = make({x});
  optimizer->step([&] { return bowl(x); });
  EXPECT_EQ(optimizer->last_step().status, Status::Converged);
  EXPECT_EQ(optimizer->last_step().gradient_norm, 0);
  EXPECT_TRUE(same_bits(x, torch::ones({3}, float64())));
}

TEST_P(EveryMethod, GradientWithinTheToleranceHasConverged) {
  const Tensor x = parameter();
  const auto optimizer = make({x}, {{"tolerance_grad", 100.0}});
  optimizer->step([&] { return bowl(x); });
  EXPECT_EQ(optimizer->last_step().status, Status::Converged);
  EXPECT_TRUE(same_bits(x, parameter()));
}

TEST_P(EveryMethod, LeavesASaddle) {
  const Tensor x = torch::tensor({0.1, 0.01}).to(float64()).requires_grad_();
  EXPECT_TRUE(trains(*make({x}), [&] { return x[0].square() + (x[1].square() - 1).square() / 4; }));
}

TEST_P(EveryMethod, TrainsAtAnyScaleOfTheLoss) {
  for (const torch::Dtype type : {torch::kDouble, torch::kFloat}) {
    for (const double scale : {1e-12, 1e12}) {
      // What a method does not adapt is given in the units of the loss.
      Overrides overrides;
      if (method() == "cacusgd") {
        overrides = {{"lr", 0.1 / scale}, {"cubic_coefficient", scale}};
      } else if (method() == "adgd") {
        overrides = {{"initial_step", 1e-6 / std::max(scale, 1.0)}};
      } else if (method() == "nesterovls" && scale < 1) {
        overrides = {{"lr", 1 / scale}};
      } else if (has_option(method(), "solver") && !has_option(method(), "max_trials")) {
        overrides = {{"cubic_coefficient", scale}};
      }
      const Tensor x = parameter({4}, type);
      EXPECT_TRUE(trains(*make({x}, overrides), [&] { return bowl(x) * scale; })) << scale << type;
    }
  }
}

TEST_P(EveryMethod, Float32AtItsLimitDoesNotFreezeTheRun) {
  const Tensor x = parameter({4}, torch::kFloat);
  const auto optimizer = make({x});
  const std::vector<double> losses = losses_of(
      *optimizer, [&] { return bowl(x) + 1; }, 150);
  EXPECT_TRUE(x.isfinite().all().item<bool>());
  if (is_monotone(method())) {
    EXPECT_LE(losses.back(), 1 + 1e-6);
    EXPECT_NE(optimizer->last_step().status, Status::Moved);
  }
  // When the minimum moves, a coefficient that had grown on rounding would keep the run from it.
  EXPECT_TRUE(trains(*optimizer, [&] { return bowl(x - 0.5); }));
}

TEST_P(Averaging, AnOrdinaryStepRunsInInferenceMode) {
  const Tensor x = parameter({6, 4});
  const Tensor twin = parameter({6, 4});
  const auto optimizer = make({x}, {{"averaging", true}});
  const auto plain = make({twin}, {{"averaging", true}});
  for (const bool is_inference : {true, true, false}) {
    x.mutable_grad() = twin.mutable_grad() = random({6, 4});
    plain->step();
    const c10::InferenceMode inference(is_inference);
    optimizer->step();
  }
  EXPECT_TRUE(same_bits(x, twin));
}

TEST_P(EveryMethodOnHost, InferenceModeIsRefused) {
  const Tensor x = parameter();
  const auto optimizer = make({x});
  const c10::InferenceMode inference;
  EXPECT_THAT(error_of([&] { optimizer->step([&] { return bowl(x); }); }),
              HasSubstr("inference mode"));
}

}  // namespace
}  // namespace cacute::testing

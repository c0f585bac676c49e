#include <ATen/autocast_mode.h>

#include "support/suites.h"

namespace cacute::testing {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

/// input ↦ input · weight. The weight gets its gradient from a backward pass within the backward
/// pass.
struct HiddenLayer : torch::autograd::Function<HiddenLayer> {
  struct Weight {
    Tensor tensor;
  };

  static Tensor forward(AutogradContext* context, const Tensor& input, const Weight& weight) {
    context->saved_data["input"] = input.detach();
    context->saved_data["weight"] = weight.tensor;
    return input * weight.tensor;
  }

  static variable_list backward(AutogradContext* context, const variable_list& seeds) {
    const torch::AutoGradMode recording(true);
    const Tensor input = context->saved_data["input"].toTensor().detach().requires_grad_();
    (input * context->saved_data["weight"].toTensor()).backward(seeds[0].detach());
    return {input.grad(), Tensor()};
  }
};

TEST_P(EveryMethodOnHost, ParametersHiddenInAFunctionTrainFromAnyStepOn) {
  // The function's input is trained, or only a tensor that is not ours leads to it.
  for (const bool trains_input : {true, false}) {
    const Tensor input = torch::full({4}, 0.5, float64()).requires_grad_();
    const Tensor weight = parameter();
    const auto optimizer = make({weight, trains_input ? input : parameter()}, {{"lr", 0.1}});
    optimizer->step([&] { return bowl(input * weight); });
    const Tensor expected = torch::autograd::grad({bowl(input * weight)}, {weight})[0];
    const auto closure = [&] {
      return bowl(HiddenLayer::apply(input, HiddenLayer::Weight{weight}));
    };
    optimizer->step(closure);
    EXPECT_TRUE(torch::allclose(weight.grad(), expected));
    EXPECT_EQ(input.grad().defined(), trains_input);
    EXPECT_TRUE(trains(*optimizer, closure, 0.5));
  }
}

TEST(Differentiator, LackOfMemoryInAProductPassesThrough) {
  std::vector<std::function<void()>> failures{
      [] { TORCH_CHECK_WITH(OutOfMemoryError, false, "no room"); }, [] { throw std::bad_alloc(); }};
#ifndef CACUTE_SANITIZE
  // The sanitizer ends a process that asks for this much.
  failures.emplace_back([] { torch::empty({std::int64_t{1} << 58}); });
#endif
  for (const std::string method : {"cacuadgd", "cacusgd"}) {
    for (const auto& fail : failures) {
      const Warnings seen;
      const Tensor x = torch::zeros({2}, torch::requires_grad());
      const auto optimizer = make_optimizer(method, {x});
      int passes = 0;
      const auto closure = [&] {
        const Tensor hidden = x * 1;
        hidden.register_hook([&](const Tensor& /*gradient*/) { ++passes == 2 ? fail() : void(); });
        return bowl(hidden);
      };
      EXPECT_NE(error_of([&] { optimizer->step(closure); }), "no error");
      EXPECT_TRUE(same_bits(x, torch::zeros({2})));
      optimizer->step(closure);
      EXPECT_EQ(optimizer->last_step().curvature_source, CurvatureSource::Exact) << method;
      EXPECT_EQ(seen.count(""), 0);
    }
  }
}

/// Its first layer is large enough for its product to be summed within the pass.
torch::nn::Sequential smooth_network(std::int64_t width) {
  torch::manual_seed(width);
  return torch::nn::Sequential(torch::nn::Linear(100, width), torch::nn::Tanh(),
                               torch::nn::Linear(width, width), torch::nn::Tanh(),
                               torch::nn::Linear(width, 5));
}

double first_curvature(const std::string& method, const std::vector<Tensor>& parameters,
                       const Closure& closure) {
  const auto optimizer = make_optimizer(method, parameters);
  optimizer->step(closure);
  return optimizer->last_step().curvature;
}

TEST(Differentiator, ProductSummedWithinThePassIsTheWholeProduct) {
  const auto curvature_by = [](const std::string& method) {
    torch::nn::Sequential model = smooth_network(200);
    model->to(torch::kDouble);
    const Tensor x = torch::randn({8, 100}, torch::kDouble);
    const std::vector<Tensor> parameters = model->parameters();
    // One large weight is also used with no transpose, and twice in one operation.
    return first_curvature(method, parameters, [&] {
      return model->forward(x).square().mean() + (parameters[2] * parameters[2]).sum().square();
    });
  };
  EXPECT_NEAR(curvature_by("cacusgd") / curvature_by("cacuadgd"), 1, 1e-10);
}

TEST(Differences, AreWithinAQuarterInBfloat16) {
  enum Precision : std::uint8_t { kFull, kAutocast, kWeights };
  const auto curvature_in = [](const std::string& method, std::int64_t width, Precision precision) {
    torch::nn::Sequential model = smooth_network(width);
    const Tensor x = torch::randn({64, 100});
    const Tensor y = x.narrow(1, 0, 5);
    const torch::Dtype type = precision == kWeights ? torch::kBFloat16 : torch::kFloat;
    model->to(type);
    return first_curvature(method, model->parameters(), [&] {
      const c10::impl::ForceDispatchKeyGuard restore(c10::impl::tls_local_dispatch_key_set());
      c10::impl::tls_set_dispatch_key_excluded(c10::DispatchKey::AutocastCPU,
                                               precision != kAutocast);
      Tensor loss = (model->forward(x.to(type)).to(torch::kFloat) - y).square().mean();
      if (precision == kFull) {
        return loss;
      }
      // As a trainer's closure, which shows neither its graph nor its autocast.
      loss.backward();
      return loss.detach();
    });
  };
  for (const std::string method : {"cacuadgd", "cacusgd"}) {
    for (const std::int64_t width : {8, 40, 150}) {
      const double exact = curvature_in(method, width, kFull);
      for (const Precision precision : {kAutocast, kWeights}) {
        EXPECT_NEAR(curvature_in(method, width, precision) / exact, 1, 0.25)
            << method << " " << width << " " << int{precision};
      }
    }
  }
}

}  // namespace
}  // namespace cacute::testing

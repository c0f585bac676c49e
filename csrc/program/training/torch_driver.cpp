#include "program/training/torch_driver.h"

#include <ATen/ATen.h>
#include <torch/optim/adam.h>
#include <torch/optim/lbfgs.h>
#include <torch/optim/sgd.h>

#include <cmath>

#include "vectors/algebra.h"

namespace cacute::cli {
namespace {

struct SgdSettings : DeclaredOptions<SgdSettings> {
  static constexpr const char* kMethod = "SGD";
  CACUTE_OPTION(double, lr, 0.1, Range::at_least(0));
  CACUTE_OPTION(double, weight_decay, 0.0, Range::at_least(0));
  CACUTE_OPTION(double, momentum, 0.0, Range::at_least(0));
  CACUTE_OPTION(double, dampening, 0.0, Range::at_least(0));
  CACUTE_OPTION(bool, nesterov, false, Range::any());
};

struct AdamSettings : DeclaredOptions<AdamSettings> {
  static constexpr const char* kMethod = "Adam";
  CACUTE_OPTION(double, lr, 1e-3, Range::at_least(0));
  CACUTE_OPTION(double, weight_decay, 0.0, Range::at_least(0));
  CACUTE_OPTION(double, beta1, 0.9, Range::half_open(0, 1));
  CACUTE_OPTION(double, beta2, 0.999, Range::half_open(0, 1));
  CACUTE_OPTION(double, eps, 1e-8, Range::at_least(0));
  CACUTE_OPTION(bool, amsgrad, false, Range::any());
};

struct LbfgsSettings : DeclaredOptions<LbfgsSettings> {
  static constexpr const char* kMethod = "LBFGS";
  CACUTE_OPTION(double, lr, 1.0, Range::at_least(0));
  CACUTE_OPTION(std::int64_t, max_iter, 20, Range::at_least(1));
  CACUTE_OPTION(std::int64_t, history_size, 100, Range::at_least(1));
  // LibTorch's own tolerances would end a run well before the optimum.
  CACUTE_OPTION(double, tolerance_grad, 0.0, Range::at_least(0));
  CACUTE_OPTION(double, tolerance_change, 1e-18, Range::at_least(0));
};

std::unique_ptr<torch::optim::Optimizer> make_optimizer(const OptionSet& options,
                                                        const std::vector<at::Tensor>& parameters) {
  namespace optim = torch::optim;
  if (const auto* sgd = dynamic_cast<const SgdSettings*>(&options)) {
    return std::make_unique<optim::SGD>(parameters, optim::SGDOptions(sgd->lr())
                                                        .weight_decay(sgd->weight_decay())
                                                        .momentum(sgd->momentum())
                                                        .dampening(sgd->dampening())
                                                        .nesterov(sgd->nesterov()));
  }
  if (const auto* adam = dynamic_cast<const AdamSettings*>(&options)) {
    return std::make_unique<optim::Adam>(parameters, optim::AdamOptions(adam->lr())
                                                         .weight_decay(adam->weight_decay())
                                                         .betas({adam->beta1(), adam->beta2()})
                                                         .eps(adam->eps())
                                                         .amsgrad(adam->amsgrad()));
  }
  const auto& lbfgs = dynamic_cast<const LbfgsSettings&>(options);
  constexpr std::int64_t kLineSearchEvaluations = 26;
  return std::make_unique<optim::LBFGS>(parameters,
                                        optim::LBFGSOptions(lbfgs.lr())
                                            .max_iter(lbfgs.max_iter())
                                            .max_eval(lbfgs.max_iter() * kLineSearchEvaluations)
                                            .history_size(lbfgs.history_size())
                                            .tolerance_grad(lbfgs.tolerance_grad())
                                            .tolerance_change(lbfgs.tolerance_change())
                                            .line_search_fn("strong_wolfe"));
}

class TorchDriver : public Driver {
 public:
  TorchDriver(const OptionSet& options, const std::vector<at::Tensor>& parameters)
      : optimizer_(make_optimizer(options, parameters)),
        parameters_(parameters),
        searches_(dynamic_cast<const LbfgsSettings*>(&options) != nullptr) {}

  StepReport step(Objective& objective) override {
    return run([&] {
      const at::NoGradGuard no_grad;
      const Evaluation evaluation = objective.evaluate(parameters_.front().detach().clone());
      parameters_.front().mutable_grad() = evaluation.gradient;
      return evaluation.loss;
    });
  }

  StepReport step(const Batches::Closure& loss) override {
    return run([&] {
      for (const at::Tensor& parameter : parameters_) {
        parameter.mutable_grad().reset();
      }
      at::Tensor value = loss();
      value.backward();
      return value;
    });
  }

  torch::optim::Optimizer& optimizer() override { return *optimizer_; }

 private:
  StepReport run(const Batches::Closure& loss_and_gradient) {
    StepReport report;
    const at::Tensor before = searches_ ? parameters_.front().detach().clone() : at::Tensor();
    report.loss = detail::read(optimizer_
                                   ->step([&] {
                                     ++report.evaluations.gradient;
                                     return loss_and_gradient();
                                   })
                                   .detach());
    for (auto& entry : optimizer_->state()) {
      // LBFGS cannot save this scratch list while it has unused slots, and makes it anew if unset.
      if (auto* state = dynamic_cast<torch::optim::LBFGSParamState*>(entry.second.get())) {
        state->al().reset();
      }
    }
    if (!std::isfinite(report.loss)) {
      report.status = Status::NonFinite;
    } else if (searches_ && at::equal(before, parameters_.front())) {
      report.status = Status::Stalled;
    } else {
      report.regime = searches_ ? Regime::QuasiNewton : Regime::Gradient;
    }
    return report;
  }

  std::unique_ptr<torch::optim::Optimizer> optimizer_;
  std::vector<at::Tensor> parameters_;
  bool searches_;
};

}  // namespace

std::unique_ptr<OptionSet> torch_options(const std::string& optimizer) {
  if (optimizer == "sgd") {
    return std::make_unique<SgdSettings>();
  }
  if (optimizer == "adam") {
    return std::make_unique<AdamSettings>();
  }
  return optimizer == "lbfgs" ? std::make_unique<LbfgsSettings>() : nullptr;
}

std::unique_ptr<Driver> make_torch_driver(const OptionSet& options,
                                          const std::vector<at::Tensor>& parameters) {
  options.check();
  return std::make_unique<TorchDriver>(options, parameters);
}

}  // namespace cacute::cli

#include <cacute/drivers.h>

#include <utility>

#include "base/errors.h"
#include "drivers/flat_driver.h"
#include "drivers/least_squares_step.h"

namespace cacute {
namespace detail {

/// Hands the method the closures themselves, since it differentiates each residual.
class LeastSquaresDriver : public FlatDriver {
 public:
  at::Tensor step_on_gradients() override {
    refuse("{}: step needs a closure that returns the residuals", method());
  }

  at::Tensor step_on_closures(const Batches& batches) override {
    return with_closures(batches, [&](ParameterVector& parameters, const Batches& terms) {
      Replay replay = preserved().replay_for(parameters);
      Accumulation accumulation(parameters, /*in_place=*/false);
      const ClosureResiduals::Context closures{method(),
                                               terms,
                                               parameters,
                                               replay,
                                               current_dispatch_modes(),
                                               is_on(options(), "grad_in_trials")};
      return run(parameters, {&accumulation, &replay}, [&] { return fit(closures); });
    });
  }

  at::Tensor step_on_objective(Objective& /*objective*/) override {
    refuse("{}: step needs a closure that returns the residuals, and an objective has none",
           method());
  }

  void distribute(Communicator /*communicator*/, double /*shard_size*/) override {
    refuse("{}: cannot share a fit among processes; use CaCuLBFGS on the sum of squares", method());
  }

 private:
  const LeastSquaresOptimizer& rule() const {
    return static_cast<LeastSquaresOptimizer&>(optimizer());
  }

  StepOutcome fit(const ClosureResiduals::Context& closures) {
    ParameterVector& parameters = closures.parameters;
    State draft = draft_for(parameters);
    const at::Tensor x = parameters.read();
    const Box box(parameters, groups());
    LeastSquaresStep step{closures,
                          box,
                          {parameters, rates_of(groups())},
                          {parameters, by_group(groups(), "weight_decay")},
                          draft,
                          box.project(x)};
    Move move;
    try {
      move = rule().fit(step);
      if (move.moved() && iterates()) {
        move.report.evaluations.loss += closures.replay.settle_buffers([&] {
          ClosureResiduals(closures, nullptr).call(move.x.unsqueeze(0), /*needs_graph=*/false);
        });
      }
    } catch (...) {
      parameters.write(x);
      throw;
    }
    settle(move, std::move(draft), parameters,
           move.report.status == Status::NonFinite ? x : step.x);
    if (step.gradient.defined()) {
      parameters.set_gradient(step.gradient.to(x.options()));
    }
    return {move, step.loss.to(x.options())};
  }
};

}  // namespace detail

LeastSquaresOptimizer::LeastSquaresOptimizer(const detail::Groups& groups,
                                             const OptionSet& defaults)
    : Optimizer(groups, defaults, std::make_unique<detail::LeastSquaresDriver>()) {}

}  // namespace cacute

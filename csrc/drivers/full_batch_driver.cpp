#include <cacute/drivers.h>

#include <utility>

#include "base/errors.h"
#include "drivers/flat_driver.h"
#include "drivers/full_batch_step.h"
#include "libtorch/compat.h"
#include "objectives/flat_objective.h"

namespace cacute {
namespace detail {
namespace {

/// The same on every rank, whatever its share of the batch runs through.
bool cudnn_may_use_tf32(const ParameterVector& parameters) {
  if (parameters.options().device().is_cpu() || parameters.options().dtype() != at::kFloat) {
    return false;
  }
  const Tf32Switches switches = tf32_switches();
  return switches.convolutions || switches.recurrences;
}

}  // namespace

/// Makes the loss an `Objective` over one vector, and lets the method search on it.
class FullBatchDriver : public FlatDriver {
 public:
  at::Tensor step_on_gradients() override {
    refuse(
        "{}: step needs a closure that returns the loss:\n"
        "  optimizer.step([&] {{ return loss_fn(model->forward(x), y); }});  // C++\n"
        "  optimizer.step(lambda: loss_fn(model(x), y))                    # Python\n"
        "For an ordinary loop, use CaCuAdamW.",
        method());
  }

  at::Tensor step_on_closures(const Batches& batches) override {
    return with_closures(batches, [&](ParameterVector& parameters, const Batches& terms) {
      Replay replay = preserved().replay_for(parameters);
      Accumulation accumulation(parameters, /*in_place=*/false);
      const Rollback rollback{&accumulation, &replay};
      ClosureLoss loss(terms, closure_context(parameters, rollback));
      FlatObjective objective(loss, parameters);
      return take_step(parameters, objective, rollback);
    });
  }

  at::Tensor step_on_objective(Objective& objective) override {
    ParameterVector parameters = prepare();
    refuse_inference_mode();
    Accumulation accumulation(parameters, /*in_place=*/false);
    return take_step(parameters, objective, {&accumulation});
  }

 private:
  const FullBatchOptimizer& rule() const { return static_cast<FullBatchOptimizer&>(optimizer()); }

  at::Tensor take_step(ParameterVector& parameters, Objective& local, const Rollback& rollback) {
    return run(parameters, rollback, [&] {
      return over_ranks(local, [&](Objective& objective) {
        return cudnn_may_use_tf32(parameters)
                   ? search_past_tf32(parameters, objective, rollback.replay)
                   : search(parameters, objective, rollback.replay);
      });
    });
  }

  /// Goes on in full float32 once a search has stalled under cuDNN's TF32.
  StepOutcome search_past_tf32(ParameterVector& parameters, Objective& objective, Replay* replay) {
    Evaluations spent;
    if (!has_outgrown_tf32_) {
      StepOutcome first = search(parameters, objective, replay);
      if (first.move.report.status != Status::Stalled) {
        return first;
      }
      has_outgrown_tf32_ = true;
      spent = first.move.report.evaluations;
      parameters.take_gradients();
    }
    const CudnnWithoutTf32 full_precision;
    StepOutcome outcome = search(parameters, objective, replay);
    outcome.move.report.evaluations += spent;
    return outcome;
  }

  StepOutcome search(ParameterVector& parameters, Objective& given, Replay* replay) {
    RegularizedObjective objective(given, parameters, rates_of(groups()),
                                   by_group(groups(), "weight_decay"), {parameters, groups()});
    State draft = draft_for(parameters);
    FullBatchStep step(objective, draft, std::get<double>(options().get("tolerance_grad")),
                       options().has("reach") ? std::get<double>(options().get("reach")) : 0);
    const at::Tensor x = parameters.read();

    Move move;
    std::int64_t settling_passes = 0;
    try {
      const std::optional<Status> status =
          step.open(objective.box().project(x), rule().opening(step));
      move = status ? Move::stop(*status) : rule().advance(step);
      if (move.report.status == Status::Stalled) {
        objective.edge().throw_if_blocking();
      }
      if (replay != nullptr && move.moved() && iterates()) {
        settling_passes = replay->settle_buffers([&] { given.loss(move.x); });
      }
    } catch (...) {
      draft.undo();
      parameters.write(x);
      throw;
    }

    const Point& start = step.start();
    settle(move, std::move(draft), parameters,
           move.report.status == Status::NonFinite ? x : start.x);
    parameters.set_gradient(start.given.gradient);
    move.report.loss = start.loss;
    move.report.gradient_norm = start.gradient_norm;
    move.report.curvature_source = objective.curvature_source();
    move.report.evaluations = objective.evaluations();
    move.report.evaluations.loss += settling_passes;
    return {move, start.given.loss};
  }

  bool has_outgrown_tf32_ = false;
};

}  // namespace detail

FullBatchOptimizer::FullBatchOptimizer(const detail::Groups& groups, const OptionSet& defaults)
    : Optimizer(groups, defaults, std::make_unique<detail::FullBatchDriver>()) {}

}  // namespace cacute

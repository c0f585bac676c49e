#include <cacute/fitting/caculm.h>

#include <cmath>

#include "base/errors.h"
#include "drivers/least_squares_step.h"
#include "least_squares/levenberg_marquardt.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

/// Each entry's weight, as one fit's row. Undefined where all weights are `neutral`.
at::Tensor row_of_weights(const detail::GroupWeights& weights, double neutral,
                          const at::Tensor& x) {
  return weights.is_uniform() && weights.largest() == neutral ? at::Tensor()
                                                              : weights.times(at::ones_like(x));
}

Status status_without_move(const detail::FitState& fit_state, double tolerance_grad) {
  const detail::Reason reason = fit_state.ending()->reason;
  if (reason == detail::Reason::LossNotFinite || reason == detail::Reason::DerivativeNotFinite) {
    return Status::NonFinite;
  }
  return fit_state.survey().gradient_norm <= tolerance_grad ? Status::Converged : Status::Stalled;
}

}  // namespace

void CaCuLMOptions::check_for(std::int64_t parameters) const {
  WithBounds::check_for(parameters);
  if (keep_gradients()) {
    detail::refuse("CaCuLM: keep_gradients is not supported, since a gradient is no residual");
  }
}

at::Tensor CaCuLM::step(const std::function<std::vector<at::Tensor>()>& closure) {
  return step(LossClosure([&] { return detail::joined_residuals(closure(), 0, "CaCuLM"); }));
}

detail::Move CaCuLM::fit(detail::LeastSquaresStep& step) const {
  const auto as_row = [&](const at::Tensor& vector) {
    return vector.defined() ? vector.to(detail::accumulator_type(vector.device())).unsqueeze(0)
                            : vector;
  };
  const at::Tensor x = as_row(step.x);
  const at::Tensor decays = row_of_weights(step.weight_decays, 0, x);
  detail::State& state = step.state;
  // What was learned about other parameters is dropped with their vectors.
  if (state.tensors.empty()) {
    state.numbers.clear();
  }
  detail::Routes routes = detail::Routes::from(state.numbers);
  detail::SumOfSquares problem(
      {std::make_shared<detail::ClosureResiduals>(step.closures, jacobian_),
       {as_row(step.box.lower()), as_row(step.box.upper())}},
      routes, options().max_memory(), {{}, {}, decays.defined() ? decays.sqrt() : decays, {}});
  detail::Criteria criteria;
  criteria.gtol = options().tolerance_grad();
  criteria.max_iterations = options().max_iter();
  criteria.must_lower_loss = true;
  detail::LevenbergMarquardt solver(problem, criteria, x,
                                    {detail::ColumnScales::from(state.tensors),
                                     state.number("damping", 0),
                                     row_of_weights(step.learning_rates, 1, x),
                                     {}});
  const detail::FitState& fit_state = solver.states().front();

  detail::Move move;
  move.report.loss = fit_state.loss();
  step.loss = solver.values().slice(1, 0, problem.recorder().count()).square().sum() / 2;
  if (x.numel() == 0) {
    move.report.status = Status::Converged;
    return move;
  }
  if (!fit_state.ending()) {
    solver.linearize();
    move.report.gradient_norm = fit_state.survey().gradient_norm;
    step.gradient = (decays.defined() ? solver.gradient() - decays * x : solver.gradient())[0];
  }
  while (!fit_state.ending()) {
    solver.round();
  }
  move.report.evaluations = problem.recorder().evaluations();
  move.report.slow_operation = routes.obstacle.value_or("");
  if (fit_state.iterations() == 0) {
    const Status status = status_without_move(fit_state, criteria.gtol);
    if (status == Status::Stalled) {
      problem.recorder().edge().throw_if_blocking();
    }
    const bool is_idle = status == Status::Converged && step.learning_rates.largest() == 0;
    move.report.status = is_idle ? Status::Idle : status;
    return move;
  }
  routes.write_to(state.numbers);
  solver.scales().write_to(state.tensors);
  // Failures at the end of a fit say nothing of the next closure's data.
  state.set("damping", fit_state.damping_after_move());
  move.x = solver.x()[0].to(step.x.options());
  move.report.regime = Regime::Newton;
  move.report.step_size = step.learning_rates.largest();
  move.report.next_loss = fit_state.loss();
  return move;
}

}  // namespace cacute

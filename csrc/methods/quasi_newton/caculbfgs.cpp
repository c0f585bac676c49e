#include <cacute/methods/caculbfgs.h>

#include <ATen/ATen.h>

#include <algorithm>

#include "methods/quasi_newton/lbfgs_memory.h"
#include "optimizer/step.h"
#include "search/cubic_search.h"
#include "vectors/algebra.h"

namespace cacute {
namespace {

using detail::Arrival;

std::optional<Arrival> follow_memory(detail::Landscape& landscape, detail::Point& point,
                                     detail::LbfgsMemory& memory, const CaCuLBFGSOptions& options) {
  detail::Line line(landscape, point, memory.direction(point.gradient), /*with_curvature=*/false);
  if (!(line.model().slope > 0)) {
    return std::nullopt;
  }
  if (!line.has_cheap_trials()) {
    return cubic_search(landscape, line, line.unit_distance(), Regime::QuasiNewton,
                        options.max_trials());
  }
  if (!line.measure_curvature()) {
    return std::nullopt;
  }
  const double distance =
      std::min(line.model().minimiser(options.cubic_coefficient()), 10 * line.unit_distance());
  return cubic_search(landscape, line, distance, Regime::Quadratic, options.max_trials());
}

/// With no memory, only the curvature can tell how far to go.
std::optional<Arrival> follow_gradient(detail::Landscape& landscape, detail::Point& point,
                                       detail::LbfgsMemory& memory, const CaCuLBFGSOptions& options,
                                       Status& failure) {
  detail::Line line(landscape, point, point.gradient, /*with_curvature=*/false);
  memory.restart(line.has_cheap_trials());
  if (!line.measure_curvature()) {
    failure = Status::NonFinite;
    return std::nullopt;
  }
  const double proposal = line.model().minimiser(options.cubic_coefficient());
  const double reach = 1 + detail::read(detail::l2_norm(point.x));
  return cubic_search(landscape, line, std::min(proposal, reach),
                      proposal < reach ? Regime::Quadratic : Regime::Cubic, options.max_trials());
}

}  // namespace

detail::Opening CaCuLBFGS::opening(const detail::Step& step) const {
  return step.state().tensors.empty() ? detail::Opening::GradientWithGraph
                                      : detail::Opening::Gradient;
}

detail::Move CaCuLBFGS::advance(detail::Step& step) const {
  detail::Landscape& landscape = step.landscape();
  detail::Point point = step.start();
  detail::LbfgsMemory memory(step.state(), options().history_size(), point.x.numel());
  std::optional<detail::Move> move;
  Status failure = Status::Stalled;

  for (std::int64_t iteration = 0; iteration < options().max_iter(); ++iteration) {
    std::optional<Arrival> arrival;
    if (!memory.empty()) {
      arrival = follow_memory(landscape, point, memory, options());
    }
    if (!arrival) {
      arrival = follow_gradient(landscape, point, memory, options(), failure);
    }
    if (!arrival) {
      break;
    }
    const detail::Point& end = arrival->point;
    memory.remember(detail::shifted(end.x, point.x, -1), point.gradient, end.gradient);
    point = end;
    move = arrival->move;
    move->report.next_loss = point.loss;
    if (step.verdict_on(point)) {
      break;
    }
  }
  return move.value_or(detail::Move::stop(failure));
}

}  // namespace cacute

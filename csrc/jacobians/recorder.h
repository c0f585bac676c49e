#pragma once

#include <cacute/report.h>

#include <algorithm>
#include <map>
#include <memory>
#include <optional>

#include "jacobians/recording.h"
#include "objectives/domain.h"
#include "probes/step_search.h"

namespace cacute::detail {

/// A step for differences that a search has found, with the response to it and its error.
struct KnownStep {
  double step;
  Response response;
  double error;
};

/// Calls the function within its bounds, counts the calls, and keeps the last one.
class Recorder {
 public:
  Recorder(std::shared_ptr<ResidualFunction> function, Limits limits)
      : function_(std::move(function)), limits_(std::move(limits)) {}

  ResidualFunction& function() const { return *function_; }
  const Limits& limits() const { return limits_; }
  /// Calls count as `loss`, products with a Jacobian as `curvature`, and Jacobians as `hessian`.
  Evaluations& evaluations() { return evaluations_; }
  DomainEdge& edge() { return edge_; }
  /// The residuals of one fit, after the first call.
  std::int64_t count() const { return count_; }
  /// The rounding of the narrowest arithmetic that the residuals are known to pass through.
  double epsilon() const { return std::max(function_->epsilon(), epsilon_); }
  void note_epsilon(double seen) { epsilon_ = std::max(epsilon_, seen); }

  /// The last call if it was at this very tensor, and otherwise a new one.
  Recording& at(const at::Tensor& x, bool needs_graph);
  void forget() { last_.reset(); }
  /// The residuals at a trial. They are NaN for a fit that makes the function throw there, though
  /// it does not at `origin`.
  at::Tensor try_at(const at::Tensor& x, const at::Tensor& origin, bool needs_graph);

  /// For some fits of a batch. It goes on from these counts.
  Recorder of(const Fits& fits) const;
  /// Drops the other fits.
  void keep(const Fits& fits);

  /// Null if that entry has needed no search.
  const KnownStep* known_step(std::int64_t fit, std::int64_t entry) const;
  void note_step(std::int64_t fit, std::int64_t entry, const KnownStep& step) {
    steps_[{fit, entry}] = step;
  }
  void forget_steps() { steps_.clear(); }

 private:
  Call call(const at::Tensor& x, bool needs_graph);
  Recording& record(const at::Tensor& x, Call call, bool needs_graph);

  std::shared_ptr<ResidualFunction> function_;
  Limits limits_;
  Evaluations evaluations_;
  DomainEdge edge_;
  double epsilon_ = 0;
  std::int64_t count_ = 0;
  std::optional<Recording> last_;
  bool last_needed_graph_ = false;
  std::map<std::pair<std::int64_t, std::int64_t>, KnownStep> steps_;
};

}  // namespace cacute::detail

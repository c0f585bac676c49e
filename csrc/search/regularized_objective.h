#pragma once

#include <cacute/objective.h>
#include <cacute/report.h>

#include <memory>
#include <vector>

#include "objectives/domain.h"
#include "search/cubic_model.h"
#include "vectors/box.h"
#include "vectors/group_weights.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// A point with its loss and gradient, as the method sees them.
struct Point {
  at::Tensor x;
  at::Tensor gradient;
  /// What the objective answered, without weight decay.
  Evaluation given;
  /// Which entries a bound holds. Undefined without bounds.
  at::Tensor held;

  at::Tensor loss_on_device;
  /// Of the gradient without the held entries.
  at::Tensor gradient_norm_on_device;
  /// Set by `fetch`.
  double loss = StepReport::kUnknown;
  double gradient_norm = StepReport::kUnknown;
  bool is_fetched = false;
  /// The rounding of the narrowest arithmetic that the loss is known to pass through.
  double working_epsilon = 0;

  /// Reads the point's scalars if they are not yet on the host, and returns `others` from the same
  /// transfer.
  std::vector<double> fetch(std::vector<at::Tensor> others = {});
  bool is_finite() const;
  at::Tensor projected_gradient() const;
  DecreaseTest decrease_test() const;
};

/// The function that a method minimises: the objective with weight decay, without the frozen
/// groups, and with every optional answer filled in. It counts the evaluations. Where the objective
/// throws because a trial has left its domain, the loss is NaN.
class RegularizedObjective {
 public:
  /// Both lists have a number for each group.
  RegularizedObjective(Objective& given, const ParameterVector& parameters,
                       const std::vector<double>& learning_rates,
                       const std::vector<double>& weight_decays, Box box);

  const GroupWeights& learning_rates() const { return learning_rates_; }
  const Box& box() const { return box_; }
  const DomainEdge& edge() const { return edge_; }
  const Evaluations& evaluations() const { return evaluations_; }
  CurvatureSource curvature_source() const { return curvature_source_; }

  /// The first evaluation, which leaves its scalars on the device. They must be fetched before any
  /// trial.
  Point& open(const at::Tensor& x, bool curvature_follows);
  Point& start() { return start_; }

  Point evaluate(const at::Tensor& x);
  /// The same in two parts, so that figures which depend on the trial share its transfer.
  Point evaluate_lazily(const at::Tensor& x);
  std::vector<double> fetch(Point& trial, std::vector<at::Tensor> others);
  double loss(const at::Tensor& x);
  bool differ(const at::Tensor& a, const at::Tensor& b) const;

  at::Tensor hessian_product(const Point& point, const at::Tensor& v);
  at::Tensor hessian(const Point& point);
  /// Undefined unless the objective has one.
  at::Tensor hessian_diagonal(const Point& point);

  /// The objective's own ray, if it has one, the parameters can hold its points exactly, and no
  /// bound bends it.
  std::unique_ptr<Ray> ray(const Point& point, const at::Tensor& direction);
  double loss(Ray& ray, double t, const std::function<at::Tensor()>& position);
  /// ⟨u, Bu⟩ on the device, for u = direction / length. `ray` may be null.
  at::Tensor curvature(const Point& point, const at::Tensor& direction, const at::Tensor& length,
                       Ray* ray);

 private:
  Point point_from(const at::Tensor& x, Evaluation given) const;
  /// Sets `error` outside the domain.
  Evaluation try_to_evaluate(const at::Tensor& x, std::int64_t& count, std::exception_ptr& error);
  /// `loss_at` answers for the trial, or with true for the start.
  double trial_loss(const std::function<at::Tensor(bool)>& loss_at);
  double noted(double loss);
  at::Tensor with_decay(const at::Tensor& loss, const at::Tensor& x) const;
  at::Tensor decayed_and_masked(const at::Tensor& derivative, const at::Tensor& vector) const;
  at::Tensor gradient_difference(const Point& point, const at::Tensor& v);

  Objective& given_;
  const ParameterVector& parameters_;
  GroupWeights learning_rates_;
  GroupWeights weight_decays_;
  Box box_;
  Point start_;
  DomainEdge edge_;
  Evaluations evaluations_;
  CurvatureSource curvature_source_ = CurvatureSource::None;
};

}  // namespace cacute::detail

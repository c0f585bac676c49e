#pragma once

#include <c10/core/impl/LocalDispatchKeySet.h>
#include <cacute/batches.h>
#include <cacute/objective.h>

#include <exception>
#include <optional>
#include <string>
#include <vector>

#include "objectives/gradient_graph.h"
#include "objectives/replay.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// What an optimizer has learned about the user's model, kept from step to step.
struct ClosureTraits {
  bool has_second_derivative = true;
  /// Reentrant checkpointing hides parameters from `autograd::grad`, and needs `backward`.
  bool needs_backward = false;
  /// Graphs are searched for trouble that raises no error once, since a search costs time.
  bool searched_loss = false;
  bool searched_gradient = false;
};

/// Tells an exception that ends the step from one that says that a derivative is missing.
/// A language binding sets this to let its own exceptions, such as an interrupt, pass.
using ExceptionFilter = bool (*)(const std::exception&);
void set_pass_through_filter(ExceptionFilter filter);

/// Answers for the user's closures through autograd, for the length of one step.
class ClosureObjective : public Objective {
 public:
  struct Context {
    const char* method;
    ParameterVector& parameters;
    Replay& replay;
    ClosureTraits& traits;
    /// The caller's dispatch keys, which carry its autocast setting.
    c10::impl::LocalDispatchKeySet caller_keys;
    bool grad_in_trials;
  };

  ClosureObjective(const Batches& batches, const Context& context)
      : batches_(batches), context_(context) {}

  Evaluation evaluate(const at::Tensor& x) override;
  Evaluation evaluate_for_curvature(const at::Tensor& x) override;
  at::Tensor loss(const at::Tensor& x) override;
  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override;

 private:
  void begin_pass(const at::Tensor& x);
  at::Tensor call(const Batches::Closure& closure, bool grad_mode) const;
  Evaluation mean_evaluation(const at::Tensor& x, bool keep_graph);
  Evaluation differentiate(const Batches::Closure& closure, bool keep_graph);
  std::vector<at::Tensor> first_derivative(const at::Tensor& loss) const;
  std::vector<at::Tensor> derivative_with_graph(const at::Tensor& loss);
  at::Tensor product_from_graph(const at::Tensor& v);
  bool can_differentiate_twice() const;
  void fall_back(const std::string& reason);

  const Batches& batches_;
  Context context_;
  bool calls_backward_ = false;
  /// Belongs to the point that the parameters hold, and to the only curvature term.
  std::optional<GradientGraph> graph_;
};

}  // namespace cacute::detail

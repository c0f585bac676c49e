#include "objectives/backward_objective.h"

#include "base/errors.h"

namespace cacute::detail {

Evaluation BackwardObjective::evaluate(const at::Tensor& x) {
  if (!parameters_.holds(x)) {
    refuse("{}: stay_finite evaluates the loss again, so step needs a closure", method_);
  }
  if (graph_.is_constant() && !parameters_.leaves().empty()) {
    refuse(
        "{}: step has no closure, and the gradients have no graph. Pass a closure:\n"
        "  optimizer.step([&] {{ return loss_fn(model->forward(x), y); }});   // C++\n"
        "  optimizer.step(lambda: loss_fn(model(x), y))                     # Python\n"
        "or keep the graph:\n"
        "  loss.backward({{}}, /*retain_graph=*/true, /*create_graph=*/true);  // C++\n"
        "  loss.backward(create_graph=True)                                 # Python",
        method_);
  }
  return {at::Tensor(), parameters_.join(graph_.gradients())};
}

at::Tensor BackwardObjective::hessian_product(const at::Tensor& /*x*/, const at::Tensor& v) {
  try {
    return graph_.hessian_product(parameters_, v);
  } catch (const c10::Error& error) {
    refuse(
        "{}: the loss has no second derivative ({}); pass a closure to step, so that the "
        "curvature can come from a difference of gradients",
        method_, headline(error));
  }
}

}  // namespace cacute::detail

#include "jacobians/closure_residuals.h"

#include <ATen/core/grad_mode.h>

#include <cmath>

#include "libtorch/operators.h"

namespace cacute::detail {

at::Tensor ClosureResiduals::run_at(const at::Tensor& x, bool grad_mode,
                                    const Batches::Closure& code) {
  ParameterVector& parameters = context_.parameters;
  parameters.write(x[0].to(parameters.options()));
  context_.replay.rewind();
  clear_autocast_cache();
  const DispatchModesGuard modes(context_.caller_modes);
  const at::AutoGradMode mode(grad_mode);
  at::Tensor result = code();
  parameters.take_gradients();
  return result;
}

at::Tensor ClosureResiduals::all_terms() const {
  const std::vector<Batches::Term>& terms = context_.batches.terms();
  double total_weight = 0;
  for (const Batches::Term& term : terms) {
    total_weight += term.weight;
  }
  Tensors pieces;
  for (const Batches::Term& term : terms) {
    const at::Tensor piece = joined_residuals({term.closure()}, 0, context_.method);
    pieces.push_back(terms.size() == 1 ? piece : piece * std::sqrt(term.weight / total_weight));
  }
  return joined_residuals(pieces, 0, context_.method);
}

Call ClosureResiduals::call(const at::Tensor& x, bool needs_graph) {
  const ParameterVector& parameters = context_.parameters;
  Call call{run_at(x, needs_graph || context_.grad_in_trials, [this] { return all_terms(); }),
            parameters.leaves(),
            {}};
  for (std::size_t leaf = 0; leaf < call.leaves.size(); ++leaf) {
    call.offsets.push_back(parameters.segment_of(leaf).offset);
  }
  return call;
}

at::Tensor ClosureResiduals::jacobian(const at::Tensor& x) {
  return run_at(x, /*grad_mode=*/true, jacobian_);
}

at::Tensor ClosureResiduals::rounded(const at::Tensor& x) const {
  const ParameterVector& parameters = context_.parameters;
  return parameters.rounded(x[0].to(parameters.options())).to(x.options()).unsqueeze(0);
}

}  // namespace cacute::detail

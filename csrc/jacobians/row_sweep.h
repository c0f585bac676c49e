#pragma once

// A backward pass that keeps the rows apart. Autograd sums a parameter's gradient over the rows of
// the data where the parameter was broadcast against them, or multiplied them as a matrix. Just
// before that sum, each row still has its own gradient. If a row bears on one residual alone, that
// gradient is the residual's row of the Jacobian.

#include <functional>
#include <vector>

#include "jacobians/graph_views.h"

namespace cacute::detail {

/// The rows' gradients for one use of a parameter. The rows are the last dimension.
struct RowGradients {
  std::int64_t rows() const { return gradient.size(-1); }

  const Place* parameter;
  at::Tensor gradient;
  /// In a matrix product, the rows of the other matrix. They multiply `gradient`, with
  /// broadcasting.
  at::Tensor factor;
};

struct Sweep {
  std::vector<RowGradients> uses;
  /// Whether every operation was elementwise, so that no rows can have mixed.
  bool is_elementwise = true;
};

/// Sees each node that is not elementwise, with its first gradient and those that it passes on.
using SweepObserver = std::function<void(const Node&, const at::Tensor&, const Tensors&)>;

/// Passes `seed` back from the edge. What it cannot follow, it leaves out.
Sweep sweep_rows(const Edge& start, const at::Tensor& seed, GraphViews& views,
                 const SweepObserver& observe = nullptr);

}  // namespace cacute::detail

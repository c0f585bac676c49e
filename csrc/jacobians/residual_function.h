#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <memory>
#include <vector>

#include "vectors/multi_tensor.h"
#include "vectors/per_fit.h"

namespace cacute::detail {

/// What one call of the user's function gave.
struct Call {
  /// Real residuals of any shape, with their graph. In a batch, the fits come first.
  at::Tensor output;
  /// The tensors that held x, and where each begins in it.
  Tensors leaves;
  std::vector<std::int64_t> offsets;
  /// The number of the first node that the call made on this thread, or 0.
  std::uint64_t first_node = 0;
};

/// The user's function, from x of shape [fits, n] to residuals.
class ResidualFunction {
 public:
  virtual ~ResidualFunction() = default;

  /// A later call may spoil the graph of this one.
  virtual Call call(const at::Tensor& x, bool needs_graph) = 0;
  /// Whether a trial should keep its graph, in the hope that it is accepted.
  virtual bool has_graph_in_trials() const { return true; }
  virtual bool has_jacobian() const = 0;
  /// The user's own, with the residuals' dimensions before those of x.
  virtual at::Tensor jacobian(const at::Tensor& x) = 0;

  /// x as the function would get it.
  virtual at::Tensor rounded(const at::Tensor& x) const = 0;
  /// The rounding of the narrowest parameter.
  virtual double epsilon() const = 0;
  /// For messages.
  virtual const char* caller() const = 0;

  virtual bool is_batch() const { return false; }
  /// The same function for some fits of a batch.
  virtual std::shared_ptr<ResidualFunction> of(const Fits& /*fits*/) const { return nullptr; }
};

/// One tensor of real residuals from what the user returned, which it checks. `fits` is the size of
/// the batch, or 0 outside one.
at::Tensor joined_residuals(const Tensors& pieces, std::int64_t fits, const char* caller);

}  // namespace cacute::detail

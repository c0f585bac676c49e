#pragma once

#include <ATen/core/Tensor.h>

#include <memory>

#include "problems/design.h"

namespace cacute::problems {

/// A link's derivatives at one point, with respect to the scores z = Ax. It may reuse its buffers
/// from one point to the next.
class LinkExpansion {
 public:
  virtual ~LinkExpansion() = default;

  virtual void move_to(const at::Tensor& scores) = 0;

  virtual const at::Tensor& gradient() const = 0;
  virtual at::Tensor hessian_product(const at::Tensor& change) const = 0;
  /// ⟨change, hessian_product(change)⟩.
  virtual at::Tensor curvature(const at::Tensor& change) const;
  /// Both with respect to x.
  virtual at::Tensor hessian(const Design& design) const = 0;
  virtual at::Tensor hessian_diagonal(const Design& design) const = 0;
};

/// Turns a linear model's scores into its loss.
class Link {
 public:
  virtual ~Link() = default;

  /// Scores a row: 1 means that scores and weights are vectors, and more that they are matrices.
  virtual std::int64_t outputs() const { return 1; }
  /// In LibTorch's operations, for autograd.
  virtual at::Tensor loss(const at::Tensor& scores) const = 0;
  /// The loss at scores − t·change, or at the scores if `change` is undefined.
  virtual at::Tensor loss_along(const at::Tensor& scores, const at::Tensor& change, double t) const;
  /// The link must outlive it.
  virtual std::unique_ptr<LinkExpansion> expansion() const = 0;
  /// A cubic coefficient H for which the Hessian in x is 2H-Lipschitz.
  virtual double cubic_coefficient(const Design& design,
                                   const at::TensorOptions& options) const = 0;
  /// The link for some of the rows, given as an index tensor on the host.
  virtual std::shared_ptr<Link> select(const at::Tensor& rows) const = 0;
};

/// The mean of log(1 + exp(−y·z)), for signs y of ±1.
std::shared_ptr<Link> logistic_link(at::Tensor signs);
/// The mean cross-entropy, for classes from 0.
std::shared_ptr<Link> softmax_link(at::Tensor classes, std::int64_t class_count);
/// ρ·log Σ exp((z − b) / ρ).
std::shared_ptr<Link> log_sum_exp_link(at::Tensor offsets, double rho);

}  // namespace cacute::problems

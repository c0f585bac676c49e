#pragma once

#include <ATen/core/Tensor.h>

#include <memory>

#include "problems/links/logistic_kernels.h"
#include "problems/matrices/design.h"

namespace cacute::problems {

class Link;

/// A link's loss and derivatives at one point, with respect to the scores z = Ax. It reuses its
/// buffers from one point to the next.
class LinkExpansion {
 public:
  /// The link must outlive it.
  explicit LinkExpansion(const Link& link) : link_(link) {}
  virtual ~LinkExpansion() = default;

  /// Moves to the scores origin − t·change, and returns the loss there.
  virtual at::Tensor move_to(const at::Tensor& origin, const at::Tensor& change, double t);
  at::Tensor move_to(const at::Tensor& scores) { return move_to(scores, scores, 0); }
  const at::Tensor& scores() const { return scores_; }

  /// Must come between a move and any derivative.
  virtual void differentiate() = 0;
  virtual const at::Tensor& gradient() const = 0;
  virtual at::Tensor hessian_product(const at::Tensor& change) const = 0;
  /// ⟨change, hessian_product(change)⟩.
  virtual at::Tensor curvature(const at::Tensor& change) const;
  /// Both with respect to x.
  virtual at::Tensor hessian(const Design& design) const = 0;
  virtual at::Tensor hessian_diagonal(const Design& design) const = 0;

 protected:
  at::Tensor scores_;

 private:
  const Link& link_;
};

/// Turns a linear model's scores into its loss.
class Link {
 public:
  virtual ~Link() = default;

  /// Scores a row: 1 means that scores and weights are vectors, and more that they are matrices.
  virtual std::int64_t outputs() const { return 1; }
  /// In LibTorch's operations, for autograd.
  virtual at::Tensor loss(const at::Tensor& scores) const = 0;
  virtual std::unique_ptr<LinkExpansion> expansion() const = 0;
  /// A cubic coefficient H for which the Hessian in x is 2H-Lipschitz.
  virtual double cubic_coefficient(const Design& design,
                                   const at::TensorOptions& options) const = 0;
  /// The link for some of the rows, given as an index tensor on the host.
  virtual std::shared_ptr<Link> select(const at::Tensor& rows) const = 0;
};

/// The mean of w·log(1 + exp(−y·z)), for signs y of ±1 with their weights w.
std::shared_ptr<Link> logistic_link(at::Tensor signs, SignWeights weights);
/// The mean of each row's cross-entropy times its weight, for classes from 0. Undefined weights
/// are 1.
at::Tensor weighted_cross_entropy(const at::Tensor& scores, const at::Tensor& classes,
                                  const at::Tensor& weights);
/// The same as a link.
std::shared_ptr<Link> softmax_link(at::Tensor classes, std::int64_t class_count,
                                   at::Tensor weights);
/// ρ·log Σ exp((z − b) / ρ).
std::shared_ptr<Link> log_sum_exp_link(at::Tensor offsets, double rho);

}  // namespace cacute::problems

#include <ATen/ATen.h>

#include <cmath>

#include "problems/links/link.h"

namespace cacute::problems {
namespace {

class LogSumExpExpansion : public LinkExpansion {
 public:
  LogSumExpExpansion(const Link& link, at::Tensor offsets, double rho)
      : LinkExpansion(link), offsets_(std::move(offsets)), rho_(rho) {}

  void differentiate() override {
    // Products with subnormal numbers are many times slower, and these weights count for nothing.
    const double negligible = scores_.scalar_type() == at::kDouble ? 1e-200 : 1e-30;
    weights_ = at::threshold(at::softmax((scores_ - offsets_).div_(rho_), 0), negligible, 0);
  }

  const at::Tensor& gradient() const override { return weights_; }

  at::Tensor hessian_product(const at::Tensor& change) const override {
    return (change - at::dot(weights_, change)).mul_(weights_).div_(rho_);
  }

  at::Tensor hessian(const Design& design) const override {
    const at::Tensor mean = design.multiply_transposed(weights_);
    return design.gram(weights_).addr_(mean, mean, 1, -1).div_(rho_);
  }

  at::Tensor hessian_diagonal(const Design& design) const override {
    // The second moment bounds the variance, and unlike it is not zero where one term dominates.
    return design.multiply_squares_transposed(weights_).div_(rho_);
  }

 private:
  at::Tensor offsets_;
  double rho_;
  at::Tensor weights_;
};

class LogSumExpLink : public Link {
 public:
  LogSumExpLink(at::Tensor offsets, double rho) : offsets_(std::move(offsets)), rho_(rho) {}

  at::Tensor loss(const at::Tensor& scores) const override {
    return at::logsumexp((scores - offsets_) / rho_, 0) * rho_;
  }

  std::unique_ptr<LinkExpansion> expansion() const override {
    return std::make_unique<LogSumExpExpansion>(*this, offsets_, rho_);
  }

  double cubic_coefficient(const Design& design,
                           const at::TensorOptions& /*options*/) const override {
    return std::pow(design.largest_row_norm(), 3) / (rho_ * rho_);
  }

  std::shared_ptr<Link> select(const at::Tensor& /*rows*/) const override {
    throw std::invalid_argument("log-sum-exp is no mean over rows, so it has no mini-batches");
  }

 private:
  at::Tensor offsets_;
  double rho_;
};

}  // namespace

std::shared_ptr<Link> log_sum_exp_link(at::Tensor offsets, double rho) {
  return std::make_shared<LogSumExpLink>(std::move(offsets), rho);
}

}  // namespace cacute::problems

#include <ATen/ATen.h>

#include <cmath>

#include "problems/links/link.h"

namespace cacute::problems {
namespace {

class SoftmaxExpansion : public LinkExpansion {
 public:
  SoftmaxExpansion(const Link& link, const at::Tensor& classes)
      : LinkExpansion(link),
        classes_(classes.unsqueeze(1)),
        rows_(static_cast<double>(classes.numel())) {}

  void differentiate() override {
    probabilities_ = at::softmax(scores_, 1);
    gradient_ = probabilities_.scatter(1, classes_, probabilities_.gather(1, classes_) - 1);
    gradient_.div_(rows_);
  }

  const at::Tensor& gradient() const override { return gradient_; }

  at::Tensor hessian_product(const at::Tensor& change) const override {
    at::Tensor weighted = probabilities_ * change;
    return weighted.addcmul_(probabilities_, weighted.sum(1, /*keepdim=*/true), -1).div_(rows_);
  }

  at::Tensor hessian(const Design& design) const override {
    const std::int64_t size = design.columns();
    const std::int64_t classes = probabilities_.size(1);
    const at::Tensor blocks = at::empty({size, classes, size, classes}, probabilities_.options());
    for (std::int64_t k = 0; k < classes; ++k) {
      for (std::int64_t l = 0; l <= k; ++l) {
        const at::Tensor block = design.gram(
            probabilities_.select(1, k) * ((k == l ? 1 : 0) - probabilities_.select(1, l)) / rows_);
        blocks.select(3, l).select(1, k).copy_(block);
        blocks.select(3, k).select(1, l).copy_(block);
      }
    }
    return blocks.view({size * classes, size * classes});
  }

  at::Tensor hessian_diagonal(const Design& design) const override {
    return design.multiply_squares_transposed(
        (1 - probabilities_).mul_(probabilities_).div_(rows_));
  }

 private:
  at::Tensor classes_;
  double rows_;
  at::Tensor probabilities_;
  at::Tensor gradient_;
};

class SoftmaxLink : public Link {
 public:
  SoftmaxLink(at::Tensor classes, std::int64_t class_count)
      : classes_(std::move(classes)), class_count_(class_count) {}

  std::int64_t outputs() const override { return class_count_; }

  at::Tensor loss(const at::Tensor& scores) const override {
    return at::nll_loss(at::log_softmax(scores, 1), classes_);
  }

  std::unique_ptr<LinkExpansion> expansion() const override {
    return std::make_unique<SoftmaxExpansion>(*this, classes_);
  }

  double cubic_coefficient(const Design& design, const at::TensorOptions& options) const override {
    // The third derivative of log-sum-exp along h is a third central moment: at most
    // range(h)³ / (6√3), and range(h) ≤ √2‖h‖.
    return std::sqrt(8.0) * design.largest_row_norm() * design.squared_spectral_norm(options) /
           (12 * std::sqrt(3.0) * static_cast<double>(design.rows()));
  }

  std::shared_ptr<Link> select(const at::Tensor& rows) const override {
    return softmax_link(classes_.index_select(0, rows.to(classes_.device())), class_count_);
  }

 private:
  at::Tensor classes_;
  std::int64_t class_count_;
};

}  // namespace

std::shared_ptr<Link> softmax_link(at::Tensor classes, std::int64_t class_count) {
  return std::make_shared<SoftmaxLink>(std::move(classes), class_count);
}

}  // namespace cacute::problems

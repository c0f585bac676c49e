#include <ATen/ATen.h>

#include <cmath>

#include "problems/links/link.h"

namespace cacute::problems {
namespace {

class SoftmaxExpansion : public LinkExpansion {
 public:
  SoftmaxExpansion(const Link& link, const at::Tensor& classes, const at::Tensor& weights)
      : LinkExpansion(link),
        classes_(classes.unsqueeze(1)),
        weights_(weights.defined() ? weights.unsqueeze(1) : weights),
        rows_(static_cast<double>(classes.numel())) {}

  void differentiate() override {
    probabilities_ = at::softmax(scores_, 1);
    gradient_ = probabilities_.scatter(1, classes_, probabilities_.gather(1, classes_) - 1);
    to_shares(gradient_);
  }

  const at::Tensor& gradient() const override { return gradient_; }

  at::Tensor hessian_product(const at::Tensor& change) const override {
    const at::Tensor product = probabilities_ * change;
    return to_shares(product.addcmul_(probabilities_, product.sum(1, /*keepdim=*/true), -1));
  }

  at::Tensor hessian(const Design& design) const override {
    const std::int64_t size = design.columns();
    const std::int64_t classes = probabilities_.size(1);
    const at::Tensor blocks = at::empty({size, classes, size, classes}, probabilities_.options());
    for (std::int64_t k = 0; k < classes; ++k) {
      for (std::int64_t l = 0; l <= k; ++l) {
        const at::Tensor terms =
            probabilities_.narrow(1, k, 1) * ((k == l ? 1 : 0) - probabilities_.narrow(1, l, 1));
        const at::Tensor block = design.gram(to_shares(terms).squeeze(1));
        blocks.select(3, l).select(1, k).copy_(block);
        blocks.select(3, k).select(1, l).copy_(block);
      }
    }
    return blocks.view({size * classes, size * classes});
  }

  at::Tensor hessian_diagonal(const Design& design) const override {
    return design.multiply_squares_transposed(to_shares((1 - probabilities_).mul_(probabilities_)));
  }

 private:
  /// Turns each row's terms into their shares of the loss, in place.
  const at::Tensor& to_shares(const at::Tensor& terms) const {
    return (weights_.defined() ? terms.mul_(weights_) : terms).div_(rows_);
  }

  at::Tensor classes_;
  at::Tensor weights_;
  double rows_;
  at::Tensor probabilities_;
  at::Tensor gradient_;
};

class SoftmaxLink : public Link {
 public:
  SoftmaxLink(at::Tensor classes, std::int64_t class_count, at::Tensor weights)
      : classes_(std::move(classes)), class_count_(class_count), weights_(std::move(weights)) {}

  std::int64_t outputs() const override { return class_count_; }

  at::Tensor loss(const at::Tensor& scores) const override {
    return weighted_cross_entropy(scores, classes_, weights_);
  }

  std::unique_ptr<LinkExpansion> expansion() const override {
    return std::make_unique<SoftmaxExpansion>(*this, classes_, weights_);
  }

  double cubic_coefficient(const Design& design, const at::TensorOptions& options) const override {
    // The third derivative of log-sum-exp along h is a third central moment: at most
    // range(h)³ / (6√3), and range(h) ≤ √2‖h‖.
    const double weight = weights_.defined() ? weights_.max().item<double>() : 1;
    return weight * std::sqrt(8.0) * design.largest_row_norm() *
           design.squared_spectral_norm(options) /
           (12 * std::sqrt(3.0) * static_cast<double>(design.rows()));
  }

  std::shared_ptr<Link> select(const at::Tensor& rows) const override {
    const at::Tensor chosen = rows.to(classes_.device());
    return softmax_link(classes_.index_select(0, chosen), class_count_,
                        weights_.defined() ? weights_.index_select(0, chosen) : weights_);
  }

 private:
  at::Tensor classes_;
  std::int64_t class_count_;
  at::Tensor weights_;
};

}  // namespace

// LibTorch's own class weights divide by their sum in the batch, which would bias a mini-batch.
at::Tensor weighted_cross_entropy(const at::Tensor& scores, const at::Tensor& classes,
                                  const at::Tensor& weights) {
  const at::Tensor logarithms = at::log_softmax(scores, 1);
  if (!weights.defined()) {
    return at::nll_loss(logarithms, classes);
  }
  return (at::nll_loss(logarithms, classes, {}, at::Reduction::None) * weights).mean();
}

std::shared_ptr<Link> softmax_link(at::Tensor classes, std::int64_t class_count,
                                   at::Tensor weights) {
  return std::make_shared<SoftmaxLink>(std::move(classes), class_count, std::move(weights));
}

}  // namespace cacute::problems

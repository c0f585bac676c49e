#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "problems/links/link.h"
#include "problems/links/logistic_kernels.h"
#include "vectors/algebra.h"

namespace cacute::problems {
namespace {

bool has_kernels(const at::Tensor& tensor) {
  return tensor.is_cpu() && tensor.scalar_type() == at::kDouble && tensor.is_contiguous();
}

/// Sums `block(first, count)` over the rows, in an order that does not depend on the threads.
template <typename Block>
double sum_blocks(std::int64_t rows, Block block) {
  constexpr std::int64_t kParts = 64;
  constexpr std::int64_t kLeastParallelRows = 4096;
  const std::int64_t blocks = (rows + kLogisticBlock - 1) / kLogisticBlock;
  std::array<long double, kParts> sums{};
  at::parallel_for(0, kParts, rows < kLeastParallelRows ? kParts : 1,
                   [&](std::int64_t first_part, std::int64_t last_part) {
                     for (std::int64_t part = first_part; part < last_part; ++part) {
                       for (std::int64_t b = blocks * part / kParts;
                            b < blocks * (part + 1) / kParts; ++b) {
                         const std::int64_t first = b * kLogisticBlock;
                         sums[part] += block(first, std::min(kLogisticBlock, rows - first));
                       }
                     }
                   });
  return static_cast<double>(std::accumulate(sums.begin(), sums.end(), 0.0L));
}

/// The weight of each row's sign. Undefined if all are 1.
at::Tensor row_weights_of(const at::Tensor& signs, SignWeights weights) {
  return weights.are_ones()
             ? at::Tensor()
             : at::full_like(signs, weights.negative).masked_fill_(signs > 0, weights.positive);
}

at::Tensor weighted_rows(const at::Tensor& terms, const at::Tensor& row_weights) {
  return row_weights.defined() ? terms * row_weights : terms;
}

class LogisticExpansion : public LinkExpansion {
 public:
  LogisticExpansion(const Link& link, const at::Tensor& signs, SignWeights weights,
                    at::Tensor row_weights)
      : LinkExpansion(link),
        signs_(signs),
        weights_(weights),
        row_weights_(std::move(row_weights)),
        first_(at::empty_like(signs)),
        second_(at::empty_like(signs)),
        scale_(1 / static_cast<double>(signs.numel())) {
    scores_ = at::empty_like(signs);
  }

  // Most trials are accepted, so the derivatives are taken while the exponentials are at hand.
  at::Tensor move_to(const at::Tensor& origin, const at::Tensor& change, double t) override {
    if (!has_kernels(signs_)) {
      return LinkExpansion::move_to(origin, change, t);
    }
    TORCH_CHECK(has_kernels(origin) && origin.sizes() == signs_.sizes() && has_kernels(change) &&
                    change.sizes() == signs_.sizes(),
                "the scores do not fit the ", signs_.numel(), " rows of the problem");
    const LogisticRows rows{signs_.data_ptr<double>(), origin.data_ptr<double>(),
                            change.data_ptr<double>(), scores_.data_ptr<double>(),
                            first_.data_ptr<double>(), second_.data_ptr<double>()};
    const double sum = sum_blocks(signs_.numel(), [&](std::int64_t row, std::int64_t count) {
      return expand_logistic(rows, row, count, t, scale_, weights_);
    });
    return detail::host_scalar(sum / static_cast<double>(signs_.numel()));
  }

  void differentiate() override {
    if (!has_kernels(signs_)) {
      const at::Tensor margins = signs_ * scores_;
      const at::Tensor wrong = weighted_rows(at::sigmoid(-margins) * scale_, row_weights_);
      first_ = -signs_ * wrong;
      second_ = at::sigmoid(margins) * wrong;
    }
  }

  const at::Tensor& gradient() const override { return first_; }
  at::Tensor hessian_product(const at::Tensor& change) const override { return second_ * change; }

  at::Tensor curvature(const at::Tensor& change) const override {
    if (!has_kernels(change)) {
      return LinkExpansion::curvature(change);
    }
    const auto* second = second_.data_ptr<double>();
    const auto* dz = change.data_ptr<double>();
    return detail::host_scalar(
        sum_blocks(change.numel(), [&](std::int64_t row, std::int64_t count) {
          return weighted_square_sum(second + row, dz + row, count);
        }));
  }

  at::Tensor hessian(const Design& design) const override { return design.gram(second_); }
  at::Tensor hessian_diagonal(const Design& design) const override {
    return design.multiply_squares_transposed(second_);
  }

 private:
  at::Tensor signs_;
  SignWeights weights_;
  at::Tensor row_weights_;
  at::Tensor first_;
  at::Tensor second_;
  double scale_;
};

class LogisticLink : public Link {
 public:
  LogisticLink(at::Tensor signs, SignWeights weights)
      : signs_(std::move(signs)),
        weights_(weights),
        row_weights_(row_weights_of(signs_, weights)) {}

  at::Tensor loss(const at::Tensor& scores) const override {
    // The default threshold of 20 would leave an error of 2e-9 in a term.
    const at::Tensor terms = at::softplus(-signs_ * scores, /*beta=*/1, /*threshold=*/40);
    return weighted_rows(terms, row_weights_).mean();
  }

  std::unique_ptr<LinkExpansion> expansion() const override {
    return std::make_unique<LogisticExpansion>(*this, signs_, weights_, row_weights_);
  }

  double cubic_coefficient(const Design& design, const at::TensorOptions& options) const override {
    return std::max(weights_.negative, weights_.positive) * design.largest_row_norm() *
           design.squared_spectral_norm(options) /
           (12 * std::sqrt(3.0) * static_cast<double>(design.rows()));
  }

  std::shared_ptr<Link> select(const at::Tensor& rows) const override {
    return logistic_link(signs_.index_select(0, rows.to(signs_.device())), weights_);
  }

 private:
  at::Tensor signs_;
  SignWeights weights_;
  at::Tensor row_weights_;
};

}  // namespace

std::shared_ptr<Link> logistic_link(at::Tensor signs, SignWeights weights) {
  return std::make_shared<LogisticLink>(std::move(signs), weights);
}

}  // namespace cacute::problems

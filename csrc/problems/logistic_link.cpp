#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>

#include "core/algebra.h"
#include "problems/link.h"
#include "problems/logistic_kernels.h"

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

class LogisticExpansion : public LinkExpansion {
 public:
  explicit LogisticExpansion(const at::Tensor& signs)
      : signs_(signs), first_(at::empty_like(signs)), second_(at::empty_like(signs)) {}

  void move_to(const at::Tensor& scores) override {
    const double scale = 1 / static_cast<double>(scores.numel());
    if (!has_kernels(scores)) {
      const at::Tensor margins = signs_ * scores;
      const at::Tensor wrong = at::sigmoid(-margins) * scale;
      first_ = -signs_ * wrong;
      second_ = at::sigmoid(margins) * wrong;
      return;
    }
    const auto* signs = signs_.data_ptr<double>();
    const auto* z = scores.data_ptr<double>();
    auto* first = first_.data_ptr<double>();
    auto* second = second_.data_ptr<double>();
    sum_blocks(scores.numel(), [&](std::int64_t row, std::int64_t count) {
      logistic_derivatives(signs + row, z + row, scale, count, first + row, second + row);
      return 0.0;
    });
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
  at::Tensor first_;
  at::Tensor second_;
};

class LogisticLink : public Link {
 public:
  explicit LogisticLink(at::Tensor signs) : signs_(std::move(signs)) {}

  at::Tensor loss(const at::Tensor& scores) const override {
    // The default threshold of 20 would leave an error of 2e-9 in a term.
    return at::softplus(-signs_ * scores, /*beta=*/1, /*threshold=*/40).mean();
  }

  at::Tensor loss_along(const at::Tensor& scores, const at::Tensor& change,
                        double t) const override {
    if (!has_kernels(scores)) {
      return Link::loss_along(scores, change, t);
    }
    const auto* signs = signs_.data_ptr<double>();
    const auto* z = scores.data_ptr<double>();
    const double* dz = change.defined() ? change.data_ptr<double>() : z;
    const double sum = sum_blocks(scores.numel(), [&](std::int64_t row, std::int64_t count) {
      return logistic_loss_sum(signs + row, z + row, dz + row, change.defined() ? t : 0, count);
    });
    return detail::host_scalar(sum / static_cast<double>(scores.numel()));
  }

  std::unique_ptr<LinkExpansion> expansion() const override {
    return std::make_unique<LogisticExpansion>(signs_);
  }

  double cubic_coefficient(const Design& design, const at::TensorOptions& options) const override {
    return design.largest_row_norm() * design.squared_spectral_norm(options) /
           (12 * std::sqrt(3.0) * static_cast<double>(design.rows()));
  }

  std::shared_ptr<Link> select(const at::Tensor& rows) const override {
    return logistic_link(signs_.index_select(0, rows.to(signs_.device())));
  }

 private:
  at::Tensor signs_;
};

}  // namespace

std::shared_ptr<Link> logistic_link(at::Tensor signs) {
  return std::make_shared<LogisticLink>(std::move(signs));
}

}  // namespace cacute::problems

#include "problems/matrices/design.h"

#include <ATen/ATen.h>

#include <cmath>
#include <optional>

#include "data/split_mix.h"
#include "problems/matrices/linear_map.h"
#include "problems/matrices/sparse_matrix.h"
#include "vectors/algebra.h"

namespace cacute::problems {
namespace {

class DenseDesign : public Design {
 public:
  explicit DenseDesign(at::Tensor matrix) : matrix_(std::move(matrix)) {}

  std::int64_t rows() const override { return matrix_.size(0); }
  std::int64_t columns() const override { return matrix_.size(1); }

  void multiply(const at::Tensor& weights, at::Tensor& out) const override {
    out = scores(weights);
  }
  at::Tensor multiply_transposed(const at::Tensor& residuals, at::Tensor out) const override {
    return out.defined() && out.is_cpu() ? at::matmul_out(out, matrix_.t(), residuals)
                                         : at::matmul(matrix_.t(), residuals);
  }
  at::Tensor multiply_squares_transposed(const at::Tensor& residuals) const override {
    if (!squares_.defined()) {
      squares_ = matrix_.square();
    }
    return at::matmul(squares_.t(), residuals);
  }
  at::Tensor gram(const at::Tensor& weights) const override {
    return at::mm(matrix_.t(), matrix_ * weights.unsqueeze(1));
  }
  double largest_row_norm() const override { return detail::read(matrix_.norm(2, 1).max()); }
  std::shared_ptr<Design> select(const std::vector<std::int64_t>& row_numbers) const override {
    return dense_design(
        matrix_.index_select(0, at::tensor(row_numbers, at::kLong).to(matrix_.device())));
  }
  at::Tensor scores(const at::Tensor& weights) const override {
    return at::matmul(matrix_, weights);
  }

 private:
  at::Tensor matrix_;
  mutable at::Tensor squares_;
};

class SparseDesign : public Design {
 public:
  SparseDesign(data::SparseRows rows, at::Tensor centre)
      : matrix_(std::move(rows)), centre_(std::move(centre)) {}

  std::int64_t rows() const override { return matrix_.data().rows(); }
  std::int64_t columns() const override { return matrix_.data().columns; }

  void multiply(const at::Tensor& weights, at::Tensor& out) const override {
    matrix_.multiply(weights, out);
    if (centre_.defined()) {
      out.sub_(at::matmul(centre_, weights));
    }
  }

  at::Tensor multiply_transposed(const at::Tensor& residuals, at::Tensor out) const override {
    transposed().multiply(residuals, out);
    return centre_.defined() ? out.sub_(centre_for(residuals) * residuals.sum(0)) : out;
  }

  at::Tensor multiply_squares_transposed(const at::Tensor& residuals) const override {
    at::Tensor product = transposed().multiply_squares(residuals);
    if (centre_.defined()) {
      const at::Tensor centre = centre_for(residuals);
      product += centre * (centre * residuals.sum(0) - 2 * uncentred_transposed(residuals));
    }
    return product;
  }

  at::Tensor gram(const at::Tensor& weights) const override {
    at::Tensor product = matrix_.gram(weights);
    if (centre_.defined()) {
      const at::Tensor cross =
          at::outer(centre_, uncentred_transposed(weights) - centre_ * weights.sum() / 2);
      product -= cross + cross.t();
    }
    return product;
  }

  double largest_row_norm() const override {
    at::Tensor squares = matrix_.multiply_squares(at::ones({columns()}, at::kDouble));
    if (centre_.defined()) {
      const at::Tensor centre = centre_.cpu().to(at::kDouble);
      at::Tensor cross;
      matrix_.multiply(centre, cross);
      squares += centre.square().sum() - 2 * cross;
    }
    return std::sqrt(detail::read(squares.max()));
  }

  std::shared_ptr<Design> select(const std::vector<std::int64_t>& row_numbers) const override {
    return sparse_design(matrix_.data().select(row_numbers), centre_);
  }

 private:
  /// A second copy, so that Aᵀ·r gathers as A·x does: in parallel, and in a fixed order.
  const SparseMatrix& transposed() const {
    if (!transposed_) {
      transposed_.emplace(matrix_.data().transposed());
    }
    return *transposed_;
  }

  at::Tensor uncentred_transposed(const at::Tensor& residuals) const {
    at::Tensor product;
    transposed().multiply(residuals, product);
    return product;
  }

  at::Tensor centre_for(const at::Tensor& residuals) const {
    return residuals.dim() == 1 ? centre_ : centre_.unsqueeze(1);
  }

  SparseMatrix matrix_;
  at::Tensor centre_;
  mutable std::optional<SparseMatrix> transposed_;
};

}  // namespace

at::Tensor Design::scores(const at::Tensor& weights) const {
  const std::shared_ptr<const Design> self = shared_from_this();
  return apply_linear_map(
      weights,
      [self](const at::Tensor& input) {
        at::Tensor out;
        self->multiply(input, out);
        return out;
      },
      [self](const at::Tensor& input) { return self->multiply_transposed(input); });
}

double Design::squared_spectral_norm(const at::TensorOptions& options) const {
  constexpr int kMaxIterations = 1000;
  data::SplitMix64 random(1);
  std::vector<double> start(columns());
  for (double& entry : start) {
    entry = random.uniform();
  }
  at::Tensor vector = at::tensor(start, at::kDouble).to(options);
  double estimate = 0;
  for (int iteration = 0; iteration < kMaxIterations; ++iteration) {
    vector = multiply_transposed(scores(vector / vector.norm()));
    const double last = std::exchange(estimate, detail::read(vector.norm()));
    if (estimate - last <= 1e-12 * estimate) {
      break;
    }
  }
  return estimate;
}

std::shared_ptr<Design> dense_design(at::Tensor matrix) {
  return std::make_shared<DenseDesign>(std::move(matrix));
}

std::shared_ptr<Design> sparse_design(data::SparseRows rows, at::Tensor centre) {
  return std::make_shared<SparseDesign>(std::move(rows), std::move(centre));
}

}  // namespace cacute::problems

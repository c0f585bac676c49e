#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <vector>

namespace cacute {

/// A loss given as several closures, for `Optimizer::step`.
///
///     cacute::Batches batches;
///     for (const torch::Tensor& rows : torch::arange(x.size(0)).split(16)) {
///       const torch::Tensor inputs = x.index({rows});
///       const torch::Tensor targets = y.index({rows});
///       batches.add([=]() mutable { return torch::mse_loss(model(inputs), targets); }, 16);
///     }
///     cacute::CaCuLBFGS(model->parameters()).step(batches);
class Batches {
 public:
  using Closure = std::function<at::Tensor()>;

  struct Term {
    Closure closure;
    double weight = 1;
  };

  /// Adds a micro-batch. The step sees the weighted mean, and keeps only one graph alive at a time.
  /// \param closure Returns its mean loss.
  /// \param weight Its number of samples.
  Batches& add(Closure closure, double weight = 1);

  /// Takes the curvature from one closure alone.
  /// \param closure Usually a smaller batch.
  Batches& curvature_from(Closure closure);

  const std::vector<Term>& terms() const { return terms_; }
  const std::vector<Term>& curvature_terms() const {
    return curvature_terms_.empty() ? terms_ : curvature_terms_;
  }

 private:
  std::vector<Term> terms_;
  std::vector<Term> curvature_terms_;
};

}  // namespace cacute

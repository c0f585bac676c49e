#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <vector>

namespace cacute {

/// A loss given as several closures, for `Optimizer::step`.
///
///     optimizer.step(cacute::Batches().add(first, 96).add(second, 32).curvature_from(second));
class Batches {
 public:
  using Closure = std::function<at::Tensor()>;

  struct Term {
    Closure closure;
    double weight = 1;
  };

  /// Adds a micro-batch, whose closure returns its mean loss and whose weight is its number of
  /// samples. The step sees the weighted mean, and keeps only one graph alive at a time.
  Batches& add(Closure closure, double weight = 1);

  /// Takes the curvature from this closure alone, usually a smaller batch.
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

#pragma once

#include <cacute/fitting/least_squares.h>

#include "fitting/user_function.h"
#include "least_squares/sum_of_squares.h"

namespace cacute::detail {

/// The problems of one call of `least_squares`. It hands out any of its fits, which `places` name.
class FitProblems {
 public:
  /// The arguments must outlive this.
  FitProblems(const StartForm& form, const BatchFunction& residuals, const BatchFunction& jacobian,
              const Tensors& args, const LeastSquaresOptions& options);
  FitProblems(const FitProblems&) = delete;
  FitProblems& operator=(const FitProblems&) = delete;

  const StartForm& form() const { return form_; }
  const LeastSquaresOptions& options() const { return options_; }
  const Limits& limits() const { return limits_; }
  /// Within the bounds.
  const at::Tensor& starts() const { return starts_; }
  const Routes& routes() const { return routes_; }
  bool has_robust_loss() const { return !loss_.is_linear(); }
  /// The residuals of one fit, after the first call.
  std::int64_t count() const { return count_; }
  /// For each of these fits, those whose weight is not 0.
  PerFit counts_of(const Fits& places) const;

  Recorder recorder_for(const Fits& places) const;
  /// It has called the function at x.
  SumOfSquares at(const at::Tensor& x, const Fits& places);
  /// How many fits to take at once. In a batch, the first call asks the function.
  std::int64_t fits_in_chunk();
  /// Calls `work` with these places, a chunk at a time.
  template <typename Work>
  void in_chunks(const Fits& places, const Work& work) {
    for (auto first = places.begin(); first != places.end();) {
      const auto last = first + std::min<std::int64_t>(fits_in_chunk(), places.end() - first);
      work(Fits(std::exchange(first, last), last));
    }
  }

 private:
  BatchFunction checked(const BatchFunction& residuals);
  void spread_weights(const at::Tensor& output);
  at::Tensor root_weights_of(const Fits& places) const;

  const StartForm& form_;
  const Tensors& args_;
  const LeastSquaresOptions& options_;
  RobustLoss loss_;
  UserFunction function_;
  Limits limits_;
  at::Tensor starts_;
  at::Tensor root_weights_;
  Routes routes_;
  std::int64_t count_ = 0;
  std::int64_t chunk_ = 0;
};

}  // namespace cacute::detail

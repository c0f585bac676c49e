#pragma once

#include <cacute/fitting/least_squares.h>

#include "fitting/user_function.h"
#include "inference/implicit_gradient.h"
#include "least_squares/sum_of_squares.h"

namespace cacute::detail {

/// The problems of one call of `least_squares`. It hands out any of its fits, which `places` name.
class FitProblems {
 public:
  /// The arguments must outlive this.
  FitProblems(const StartForm& form, const BatchFunction& residuals, const BatchFunction& jacobian,
              const Tensors& args, const LeastSquaresOptions& options, Starts starts);
  FitProblems(const FitProblems&) = delete;
  FitProblems& operator=(const FitProblems&) = delete;

  const StartForm& form() const { return form_; }
  const LeastSquaresOptions& options() const { return options_; }
  const Limits& limits() const { return limits_; }
  /// Within the bounds.
  const at::Tensor& starts() const { return starts_; }
  const Routes& routes() const { return routes_; }
  bool is_sum_of_squares() const { return loss_.is_linear() && !options_.counts.defined(); }
  bool estimates_variance() const { return !options_.absolute_sigma && !options_.counts.defined(); }
  /// The rounding of x or of the residuals, whichever is coarser.
  double epsilon() const;
  /// The residuals of one fit, after the first call.
  std::int64_t count() const { return count_; }
  /// For each of these fits, those whose weight is not 0.
  PerFit points_of(const Fits& places) const;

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

  /// From a row for every fit to the shape and dtype that the function returns.
  at::Tensor as_returned(const at::Tensor& rows) const;
  /// Those of the result, in that form.
  at::Tensor residuals_at(const at::Tensor& x);
  /// Whether the loss depends on a tensor that requires a gradient. Of one that the function
  /// captures, it knows only after that.
  bool needs_gradient() const;
  /// `x` has the rows of these fits.
  Dependence dependence_at(const at::Tensor& x, const Fits& places) const;

 private:
  BatchFunction checked(const BatchFunction& residuals);
  void note_first_output(const at::Tensor& output);
  /// A view with a row for each fit, so that what all fits share takes no memory.
  at::Tensor spread(const at::Tensor& given, const char* name) const;
  std::shared_ptr<UserFunction> function_for(const Fits& places) const;

  const StartForm& form_;
  const Tensors& args_;
  const LeastSquaresOptions& options_;
  RobustLoss loss_;
  UserFunction function_;
  Limits limits_;
  at::Tensor starts_;
  /// Of what the function returns for all fits, once it has been called.
  std::vector<std::int64_t> shape_;
  std::optional<at::ScalarType> type_;
  at::Tensor root_weights_;
  at::Tensor counts_;
  Routes routes_;
  std::int64_t count_ = 0;
  std::int64_t chunk_ = 0;
};

}  // namespace cacute::detail

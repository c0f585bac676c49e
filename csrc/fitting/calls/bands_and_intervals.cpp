#include <ATen/core/grad_mode.h>
#include <cacute/fitting/least_squares.h>

#include "base/errors.h"
#include "fitting/fit_problems.h"
#include "inference/names.h"
#include "inference/quantiles.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute {
namespace detail {
namespace {

/// The variance of each value, from its derivatives as [fits, n, m].
at::Tensor propagated(const at::Tensor& columns, const at::Tensor& covariance) {
  const at::Tensor is_untold = covariance.diagonal(0, 1, 2).isinf().unsqueeze(2);
  const at::Tensor known = covariance.masked_fill(is_untold | is_untold.mT(), 0);
  return (at::bmm(known, columns) * columns)
      .sum(1)
      .clamp_min_(0)
      .masked_fill_((is_untold & columns.ne(0)).any(1), Range::kInfinity);
}

Band band_of(const FitSetting& setting, const StartForm& form, const at::Tensor& covariance,
             const PerFit& freedoms, const BatchFunction& curve, const Tensors& args,
             double level) {
  const at::NoGradGuard no_grad;
  const PerFit quantiles = two_sided_quantiles(
      level, setting.has_estimated_variance ? freedoms : PerFit(freedoms.size(), Range::kInfinity));
  if (!covariance.defined()) {
    refuse("band: the fit has no covariance; set its option `covariance`");
  }
  LeastSquaresOptions options;
  options.lower_bound = setting.lower_bound;
  options.upper_bound = setting.upper_bound;
  // A last dimension of 1 lets the curve be a lone number.
  const BatchFunction values = [&](const at::Tensor& x, const Tensors& rows) {
    const at::Tensor output = curve(x, rows);
    return output.defined() ? output.unsqueeze(-1) : output;
  };
  FitProblems problems(form, values, nullptr, args, options, form.starts(options));
  const NoAutocastGuard no_autocast;
  const at::Tensor covariances = covariance.reshape({form.fits(), form.size(), form.size()});
  Tensors centres;
  Tensors widths;
  problems.in_chunks(all_fits(form.fits()), [&](const Fits& places) {
    const at::Tensor x = rows_of(problems.starts(), places);
    SumOfSquares problem = problems.at(x, places);
    centres.push_back(problem.values(x));
    const Jacobian jacobian = problem.root_of_hessian(x, problem.tangent_at(centres.back()));
    if (!jacobian.is_matrix()) {
      refuse("band: the derivatives at {} points take too much memory", problems.count());
    }
    widths.push_back(propagated(jacobian.columns, beside(rows_of(covariances, places), x)).sqrt_() *
                     as_column(items_at(quantiles, places), x));
  });
  const at::Tensor centre = at::cat(centres);
  const at::Tensor width = at::cat(widths);
  return {problems.as_returned(centre - width).squeeze(-1),
          problems.as_returned(centre + width).squeeze(-1)};
}

std::vector<Interval> intervals_of(const FitSetting& setting, std::int64_t entry, double level) {
  if (!setting.profile) {
    refuse("interval: this result does not come from a fit");
  }
  return setting.profile(entry, level);
}

}  // namespace
}  // namespace detail

Band FitResult::band(const FitFunction& curve, double level) const {
  return detail::band_of(*this, {x, /*is_batch=*/false, "band"}, covariance,
                         {static_cast<double>(degrees_of_freedom)}, detail::without_args(curve), {},
                         level);
}

Band BatchResult::band(const BatchFunction& curve, const std::vector<at::Tensor>& args,
                       double level) const {
  return detail::band_of(*this, {x, /*is_batch=*/true, "band"}, covariance,
                         detail::to_doubles(degrees_of_freedom), curve, args, level);
}

Interval FitResult::interval(std::int64_t entry, double level) const {
  return detail::intervals_of(*this, entry, level)[0];
}

Interval FitResult::interval(const std::string& name, double level) const {
  return interval(detail::entry_named(names, detail::real_size(x), name), level);
}

std::vector<Interval> BatchResult::interval(std::int64_t entry, double level) const {
  return detail::intervals_of(*this, entry, level);
}

std::vector<Interval> BatchResult::interval(const std::string& name, double level) const {
  return interval(detail::entry_named(names, detail::real_size(x[0]), name), level);
}

}  // namespace cacute

#include "fitting/fit_errors.h"

#include <cmath>
#include <utility>

#include "base/errors.h"
#include "least_squares/covariance.h"
#include "least_squares/observed_information.h"
#include "libtorch/operators.h"
#include "optimality/optimality_check.h"
#include "vectors/algebra.h"

namespace cacute::detail {

double mark_fixed(const Limits& limits, std::int64_t fit, std::vector<bool>& marks) {
  const auto n = static_cast<std::int64_t>(marks.size());
  double free = 0;
  for (std::int64_t j = 0; j < n; ++j) {
    marks[j] = limits.exist() && limits.lower.data_ptr<double>()[fit * n + j] ==
                                     limits.upper.data_ptr<double>()[fit * n + j];
    free += marks[j] ? 0 : 1;
  }
  return free;
}

void FitErrors::prepare() {
  if (std::exchange(is_prepared_, true)) {
    return;
  }
  const LeastSquaresOptions& options = problems_.options();
  const auto [fits, n] = std::pair(problems_.form().fits(), problems_.form().size());
  const bool has_room =
      std::max(n, problems_.count()) * n <= SumOfSquares::most_entries(options.max_memory);
  if (options.covariance && !has_room) {
    refuse("{}: the covariance of {} parameters from {} residuals would pass max_memory",
           problems_.form().caller(), n, problems_.count());
  }
  const bool is_cheap = n <= kMostExaminedParameters &&
                        static_cast<double>(fits * n * n * sizeof(double)) <= options.max_memory;
  if (options.covariance || (has_room && is_cheap)) {
    covariance_ = at::full({fits, n, n}, StepReport::kUnknown, at::kDouble);
    is_known_.resize(fits);
  }
}

double FitErrors::variance(double loss, double freedom) const {
  if (!problems_.estimates_variance()) {
    return 1;
  }
  return freedom > 0 ? 2 * loss / freedom : Range::kInfinity;
}

void FitErrors::note(std::int64_t place, const HessianInverse& inverse, double loss,
                     double freedom) {
  const double factor = variance(loss, freedom);
  if (covariance_.defined() && std::isfinite(factor)) {
    const std::vector<double>& entries = inverse.entries();
    std::transform(entries.begin(), entries.end(),
                   covariance_.data_ptr<double>() + place * entries.size(),
                   [&](double entry) { return entry * factor; });
    is_known_[place] = true;
  }
}

void FitErrors::forget(std::int64_t place) {
  if (covariance_.defined()) {
    is_known_[place] = false;
  }
}

void FitErrors::complete(const at::Tensor& x, const std::vector<FitState>& states) {
  prepare();
  const Fits unknown = rows_where(is_known_.size(), [&](std::size_t fit) {
    return !is_known_[fit] && std::isfinite(states[fit].loss());
  });
  problems_.in_chunks(unknown,
                      [&](const Fits& places) { estimate(rows_of(x, places), places, states); });
}

void FitErrors::estimate(const at::Tensor& x, const Fits& places,
                         const std::vector<FitState>& states) {
  SumOfSquares problem = problems_.at(x, places);
  const Tangent tangent = problem.tangent_at(problem.values(x));
  const Jacobian root = problem.root_of_hessian(x, tangent);
  const PerFit precisions = root.precisions();
  const PerFit points = problems_.points_of(places);
  const Limits limits = problem.limits().on_host();
  const std::int64_t n = x.size(1);

  // Where a Poisson loss's Hessian has no inverse, as on a bound it may not, the tangent's serves.
  const at::Tensor hessians = problem.terms().counts.defined()
                                  ? observed_information(problem, x, tangent, root)
                                  : on_host(at::bmm(root.columns, root.columns.mT()));
  HessianInverse inverse(n, epsilon(x.scalar_type()));
  std::vector<bool> marks(n);
  const Fits hard = rows_where(places.size(), [&](std::size_t row) {
    const double free = mark_fixed(limits, static_cast<std::int64_t>(row), marks);
    if (inverse.invert(hessians.data_ptr<double>() + row * n * n, marks, precisions[row])) {
      note(places[row], inverse, states[places[row]].loss(), points[row] - free);
    }
    return !is_known_[places[row]];
  });
  if (hard.empty()) {
    return;
  }

  const at::Tensor is_fixed =
      limits.exist() ? rows_of(limits.lower.eq(limits.upper), hard)
                     : at::zeros({static_cast<std::int64_t>(hard.size()), n}, at::kBool);
  const Spectrum spectrum =
      spectrum_of_gram(
          rows_of(root.columns, hard).masked_fill(uploaded(is_fixed, x.device()).unsqueeze(2), 0),
          items_at(precisions, hard))
          .on_host();
  PerFit variances = to_doubles(spectrum.is_null.logical_not().sum(1));
  for (std::size_t i = 0; i < hard.size(); ++i) {
    variances[i] = variance(states[places[hard[i]]].loss(), points[hard[i]] - variances[i]);
  }
  covariance_.index_copy_(0, as_index(items_at(places, hard), covariance_),
                          covariance_from(spectrum, as_column(variances, covariance_), is_fixed));
}

at::Tensor FitErrors::covariance() const {
  return covariance_.defined() ? beside(covariance_, problems_.starts()) : covariance_;
}

}  // namespace cacute::detail

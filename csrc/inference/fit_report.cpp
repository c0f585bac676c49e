#include <cacute/fitting/fit.h>
#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <ostream>

#include "inference/names.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"
#include "vectors/entry_bounds.h"

namespace cacute {
namespace detail {
namespace {

constexpr std::int64_t kMostReportedEntries = 60;
constexpr std::size_t kMostCorrelations = 10;
constexpr double kStrongCorrelation = 0.5;

/// The error gets two digits, and the value ends at the same place.
std::string with_error(double value, double error) {
  if (!std::isnormal(error) || !std::isfinite(value)) {
    return fmt::format("{:.6g} ± {}", value, std::isinf(error) ? "∞" : fmt::format("{}", error));
  }
  const auto exponent_of = [](double number) {
    return static_cast<int>(std::floor(std::log10(number)));
  };
  const int exponent = exponent_of(std::max(std::abs(value), error));
  // 0.0996 rounds to 0.10, and a double has no more than 15 digits.
  const int last_place = std::max(exponent_of(error / 0.995) - 1, exponent - 14);
  const int shift = exponent < -3 || last_place > 2 || exponent > 6 ? exponent : 0;
  const auto rounded = [&](double number) {
    // Adding 0 drops the sign of a value that rounds to nothing.
    const double units = std::round(number / std::pow(10.0, last_place)) + 0.0;
    return fmt::format("{:.{}f}", units * std::pow(10.0, last_place - shift),
                       std::max(shift - last_place, 0));
  };
  const std::string both = fmt::format("{} ± {}", rounded(value), rounded(error));
  return shift == 0 ? both : fmt::format("({})e{:+03}", both, shift);
}

std::string parameter_lines(const FitResult& fit) {
  const at::Tensor x = fit.x.detach();
  const std::vector<double> values = to_doubles(dense_and_real(x).reshape({-1}));
  const std::vector<double> errors = fit.standard_errors.defined()
                                         ? to_doubles(fit.standard_errors.reshape({-1}))
                                         : std::vector<double>();
  const auto [lower, upper] = bounds_of_entries(x, fit.lower_bound, fit.upper_bound, "report");
  const auto n = static_cast<std::int64_t>(values.size());
  const std::int64_t shown = std::min(n, kMostReportedEntries);
  std::size_t width = 0;
  for (std::int64_t j = 0; j < shown; ++j) {
    width = std::max(width, fmt::formatted_size("{}", name_of(fit.names, j)));
  }
  std::string lines;
  for (std::int64_t j = 0; j < shown; ++j) {
    const bool is_low = values[j] == lower.data_ptr<double>()[j];
    const bool is_high = values[j] == upper.data_ptr<double>()[j];
    const bool is_fixed = is_low && is_high;
    const char* remark = "";
    if (is_low || is_high) {
      remark = is_fixed ? "  (fixed)"
               : is_low ? "  (at its lower bound)"
                        : "  (at its upper bound)";
    } else if (!errors.empty() && std::isinf(errors[j])) {
      remark = "  (not determined by the data)";
    }
    lines += fmt::format("  {:<{}} = {}{}\n", name_of(fit.names, j), width,
                         is_fixed || errors.empty() ? fmt::format("{:.6g}", values[j])
                                                    : with_error(values[j], errors[j]),
                         remark);
  }
  return lines + (shown < n ? fmt::format("  and {} more\n", n - shown) : "");
}

std::string goodness_lines(const FitResult& fit) {
  if (fit.loss_name.empty()) {
    return fmt::format("loss = {:.10g}, AIC = {:.2f}", fit.loss, fit.aic);
  }
  const std::string name = fit.loss_name == "linear"    ? "χ²"
                           : fit.loss_name == "poisson" ? "Poisson χ² (deviance)"
                                                        : fit.loss_name + " χ²";
  return fmt::format(
      "{} = {:.5g} with {} degrees of freedom, reduced χ² = {:.4g}\nAIC = {:.2f}, BIC = {:.2f}",
      name, fit.chi_square, fit.degrees_of_freedom, fit.reduced_chi_square, fit.aic, fit.bic);
}

std::string correlation_lines(const FitResult& fit) {
  struct Pair {
    double correlation;
    std::int64_t first;
    std::int64_t second;
  };
  const at::Tensor covariance = fit.covariance.cpu().to(at::kDouble);
  const auto entries = covariance.accessor<double, 2>();
  std::vector<Pair> strong;
  for (std::int64_t i = 0; i < entries.size(0); ++i) {
    for (std::int64_t j = i + 1; j < entries.size(0); ++j) {
      const double one = entries[i][j] / std::sqrt(entries[i][i]) / std::sqrt(entries[j][j]);
      if (std::abs(one) >= kStrongCorrelation) {
        strong.push_back({one, i, j});
      }
    }
  }
  std::stable_sort(strong.begin(), strong.end(), [](const Pair& a, const Pair& b) {
    return std::abs(a.correlation) > std::abs(b.correlation);
  });
  std::string lines = strong.empty() ? "" : "\nStrong correlations:";
  for (std::size_t i = 0; i < std::min(strong.size(), kMostCorrelations); ++i) {
    lines += fmt::format("\n  {:+.3f}  {} and {}", strong[i].correlation,
                         name_of(fit.names, strong[i].first), name_of(fit.names, strong[i].second));
  }
  return lines + (strong.size() > kMostCorrelations
                      ? fmt::format("\n  and {} more", strong.size() - kMostCorrelations)
                      : "");
}

}  // namespace
}  // namespace detail

std::string to_string(const FitResult& fit) {
  const std::string starts =
      fmt::format("{} of {} starts agree on this loss.\n", fit.agreeing_starts, fit.starts);
  return fmt::format("{}\n{}\n{}\n{}{}", fit.message, fit.starts > 1 ? starts : "",
                     detail::parameter_lines(fit), detail::goodness_lines(fit),
                     fit.covariance.defined() ? detail::correlation_lines(fit) : "");
}

std::ostream& operator<<(std::ostream& stream, const FitResult& fit) {
  return stream << to_string(fit);
}

}  // namespace cacute

#include "inference/several_starts.h"

#include <cacute/options.h>

#include <algorithm>
#include <cmath>
#include <random>

#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

/// A positive range that is wider than this factor is drawn by its logarithm.
constexpr double kWideRange = 100;
/// Without two bounds, this share of the draws has the other sign.
constexpr double kOtherSign = 0.2;

/// One number from each of `count` equal parts of (0, 1), in a random order. The standard library's
/// distributions would differ between compilers.
PerFit stratified(std::int64_t count, std::mt19937_64& generator) {
  PerFit shares(count);
  for (std::int64_t part = 0; part < count; ++part) {
    const double within = (static_cast<double>(generator() >> 12) + 0.5) * 0x1p-52;
    shares[part] = (static_cast<double>(part) + within) / static_cast<double>(count);
    std::swap(shares[part], shares[generator() % (part + 1)]);
  }
  return shares;
}

double drawn_entry(double share, double first, double lower, double upper) {
  if (std::isfinite(upper - lower)) {
    return lower > 0 && upper > kWideRange * lower ? lower * std::pow(upper / lower, share)
                                                   : lower + share * (upper - lower);
  }
  const double other = first == 0 ? 0.5 : kOtherSign;
  const double within = share < other ? share / other : (share - other) / (1 - other);
  const double entry =
      (first == 0 ? 1 : first) * (share < other ? -1 : 1) * std::pow(10.0, 2 * within - 1);
  // Mirrored, since clipped draws would all be the same.
  return std::max(std::min(entry, 2 * upper - entry), 2 * lower - entry);
}

}  // namespace

at::Tensor drawn_starts(const at::Tensor& first, const Limits& limits, std::int64_t count,
                        std::uint64_t seed) {
  const at::Tensor starts = first.repeat({count, 1, 1});
  auto entries = starts.accessor<double, 3>();
  const std::int64_t n = first.size(1);
  const Limits box = limits.or_infinite(first);
  std::mt19937_64 generator(seed);
  for (std::int64_t j = 0; j < n; ++j) {
    const PerFit shares = stratified(count - 1, generator);
    for (std::int64_t fit = 0; fit < first.size(0); ++fit) {
      const double lower = box.lower.data_ptr<double>()[fit * n + j];
      const double upper = box.upper.data_ptr<double>()[fit * n + j];
      for (std::int64_t start = 1; start < count; ++start) {
        entries[start][fit][j] = drawn_entry(shares[start - 1], entries[0][fit][j], lower, upper);
      }
    }
  }
  return limits.project(starts);
}

BestStarts best_of(const Refitted& ends, std::int64_t fits, double epsilon) {
  const auto rows = static_cast<std::int64_t>(ends.summaries.size());
  BestStarts choice;
  std::vector<std::int64_t> chosen;
  for (std::int64_t fit = 0; fit < fits; ++fit) {
    RunSummary total{Range::kInfinity, ends.summaries[fit].initial_loss, 0, 0, false};
    double least_first_loss = Range::kInfinity;
    for (std::int64_t row = fit; row < rows; row += fits) {
      const RunSummary& one = ends.summaries[row];
      total.loss = std::fmin(total.loss, one.loss);
      total.iterations += one.iterations;
      total.evaluations += one.evaluations;
      least_first_loss = std::fmin(least_first_loss, std::abs(one.initial_loss));
    }
    // The second term is for a fit whose loss is all rounding.
    const double margin = std::max(1e-6, 100 * epsilon) * std::abs(total.loss) +
                          1e4 * epsilon * epsilon * least_first_loss;
    std::int64_t best = fit;
    std::int64_t agreeing = 0;
    for (std::int64_t row = fit; row < rows; row += fits) {
      // The first that converged, so that equal optima go to the user's own start.
      if (const RunSummary& one = ends.summaries[row]; one.loss <= total.loss + margin) {
        best = agreeing == 0 || (one.has_converged && !total.has_converged) ? row : best;
        total.has_converged = total.has_converged || one.has_converged;
        ++agreeing;
      }
    }
    chosen.push_back(best);
    choice.best.summaries.push_back(total);
    choice.agreeing.push_back(agreeing);
  }
  choice.best.x = ends.x.index_select(0, at::tensor(chosen, at::kLong));
  return choice;
}

RunSummary counted_from(const BestStarts* search, std::size_t fit, RunSummary last) {
  if (search != nullptr) {
    const RunSummary& earlier = search->best.summaries[fit];
    last.initial_loss = earlier.initial_loss;
    last.iterations += earlier.iterations;
    last.evaluations += earlier.evaluations;
  }
  return last;
}

}  // namespace cacute::detail

#include "losses/poisson_loss.h"

#include <algorithm>
#include <cmath>

#include "base/simd.h"
#include "launchers/threads.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "vectors/per_fit.h"

namespace cacute::detail {
namespace {

/// Below 0, a count of 0 costs μ + μ²/2δ, for this δ. A mean may end some ten δ below 0.
/// A smaller δ makes such fits slower.
constexpr double kSoftness = 1e-6;
/// A mean is small or large beside this.
constexpr double kSmallMean = 0.1;

// With these, a formula serves for one entry and for tensors.
double either(bool condition, double yes, double no) {
  return condition ? yes : no;
}
template <typename Yes, typename No>
at::Tensor either(const at::Tensor& condition, const Yes& yes, const No& no) {
  return at::where(condition, yes, no);
}
using std::sqrt;

template <typename Formula, typename... Entries>
CACUTE_VECTORIZED void apply_to_entries(const Formula& formula, double* result, std::int64_t count,
                                        const Entries*... entries) {
#pragma omp simd
  for (std::int64_t i = 0; i < count; ++i) {
    result[i] = formula(entries[i]...);
  }
}

/// On the host it takes one pass, where ATen would take one for each operation.
template <typename Formula, typename... Tensors>
at::Tensor entrywise(const Formula& formula, const at::Tensor& first, const Tensors&... rest) {
  const auto is_plain = [](const at::Tensor& one) {
    return is_plain_float64(one) && !one.requires_grad();
  };
  if (!(is_plain(first) && ... && is_plain(rest))) {
    return formula(first, rest...);
  }
  at::Tensor result = undispatched_empty(first.sizes(), at::kDouble);
  const std::int64_t count = first.numel();
  const std::vector<std::int64_t> runs(count / kChunkEntries + 1, kChunkEntries);
  in_parallel(runs, [&](std::size_t begin, std::size_t end) {
    const auto from = std::min(static_cast<std::int64_t>(begin) * kChunkEntries, count);
    const auto to = std::min(static_cast<std::int64_t>(end) * kChunkEntries, count);
    apply_to_entries(formula, result.data_ptr<double>() + from, to - from,
                     first.data_ptr<double>() + from, rest.template data_ptr<double>() + from...);
  });
  return result;
}

/// The mean where it divides a count, and 1 where the count is 0.
template <typename Number>
Number divisor_of(const Number& mean, const Number& count) {
  return either(count == 0, 1.0, either(mean < 0, 0.0, mean));
}

}  // namespace

at::Tensor poisson_costs(const at::Tensor& means, const at::Tensor& counts) {
  const at::Tensor ratios = entrywise(
      [](const auto& mean, const auto& count) {
        return either(count == 0, 1.0, count / divisor_of(mean, count));
      },
      means, counts);
  // With the ratio in both terms, its rounding cancels, which large counts need.
  return entrywise(
      [](const auto& mean, const auto& count, const auto& ratio, const auto& logarithm) {
        return either(count == 0, mean + either(mean < 0, mean * mean * (0.5 / kSoftness), 0.0),
                      count * logarithm - mean * (ratio - 1));
      },
      means, counts, ratios, ratios.log());
}

at::Tensor deviance_residuals(const at::Tensor& means, const at::Tensor& counts) {
  return entrywise(
      [](const auto& mean, const auto& count, const auto& cost) {
        const auto size = sqrt(2 * either(cost < 0, 0.0, cost));
        return either(mean < count, -size, size);
      },
      means, counts, poisson_costs(means, counts));
}

at::Tensor poisson_slopes(const at::Tensor& means, const at::Tensor& counts) {
  return entrywise(
      [](const auto& mean, const auto& count) {
        // Not `divisor_of`, since a count of 0 has a derivative too.
        return 1 - count / either(mean <= 0, 1.0, mean) +
               either(mean < 0, mean * (1 / kSoftness), 0.0);
      },
      means, counts);
}

at::Tensor poisson_root_curvatures(const at::Tensor& means, const at::Tensor& counts) {
  return entrywise(
      [](const auto& mean, const auto& count) { return sqrt(count) / divisor_of(mean, count); },
      means, counts);
}

at::Tensor poisson_root_weights(const at::Tensor& means, const at::Tensor& counts) {
  return entrywise(
      [](const auto& mean, const auto& count) {
        const auto divisor = divisor_of(mean, count);
        return either(
            mean < 0, 1 / sqrt(kSoftness),
            sqrt((count * kSmallMean + divisor * divisor) / (mean + kSmallMean)) / divisor);
      },
      means, counts);
}

}  // namespace cacute::detail

#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

#include "vectors/per_fit.h"

namespace cacute::detail {

struct RunSummary {
  double loss;
  double initial_loss;
  std::int64_t iterations;
  std::int64_t evaluations;
  bool has_converged;
};

/// A row and a summary for each fit. The rows are on the host, in float64.
struct Refitted {
  void append(const Refitted& more);

  at::Tensor x;
  std::vector<RunSummary> summaries;
};

/// Fits these fits of a call again, in silence, from these rows on the host. The entry `held` stays
/// at its start.
using Refit = std::function<Refitted(const at::Tensor& starts, const Fits& fits,
                                     std::optional<std::int64_t> held)>;

/// Gives `fit` each row of `starts` as a tensor of one row.
Refitted one_by_one(const at::Tensor& starts,
                    const std::function<Refitted(const at::Tensor&)>& fit);

/// Calls `refit`. A fit at whose start the function throws ends there, with a loss of NaN.
Refitted try_refit(const Refit& refit, const at::Tensor& starts, const Fits& fits,
                   std::optional<std::int64_t> held);

}  // namespace cacute::detail

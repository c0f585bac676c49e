#pragma once

#include "inference/refit.h"

namespace cacute::detail {

/// `count` starts for each row of `first`, as [count, fits, n], beginning with `first` itself. They
/// are a Latin hypercube. All tensors are on the host.
at::Tensor drawn_starts(const at::Tensor& first, const Limits& limits, std::int64_t count,
                        std::uint64_t seed);

/// For each fit, the end of its best start.
struct BestStarts {
  /// Its first loss is that of the first start, and its counts are those of all.
  Refitted best;
  std::vector<std::int64_t> agreeing;
};

/// `ends` has the fits of the first start, then those of the second, and so on. `epsilon` is the
/// rounding of the parameters.
BestStarts best_of(const Refitted& ends, std::int64_t fits, double epsilon);

/// The last run of a fit, with the first loss and the counts of its search, which may be null.
RunSummary counted_from(const BestStarts* search, std::size_t fit, RunSummary last);

}  // namespace cacute::detail

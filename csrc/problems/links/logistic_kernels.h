#pragma once

#include <cstdint>

namespace cacute::problems {

/// The most rows that `expand_logistic` takes at once.
inline constexpr std::int64_t kLogisticBlock = 512;

/// Arrays with an entry for each row. The last three are written, and overlap no other.
struct LogisticRows {
  const double* signs;
  const double* origin;
  const double* change;
  double* scores;
  double* first;
  double* second;
};

/// For `count` rows from `row`, sets the scores z = origin − t·change, and `scale` times the two
/// derivatives of log(1 + exp(−y·z)). Returns the sum of those terms.
double expand_logistic(const LogisticRows& rows, std::int64_t row, std::int64_t count, double t,
                       double scale);

/// Σ weight·change².
double weighted_square_sum(const double* weights, const double* change, std::int64_t count);

}  // namespace cacute::problems

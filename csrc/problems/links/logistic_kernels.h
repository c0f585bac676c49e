#pragma once

#include <cstdint>

namespace cacute::problems {

/// The most rows that `expand_logistic` takes at once.
inline constexpr std::int64_t kLogisticBlock = 512;

/// What multiplies the loss of a row, by its sign.
struct SignWeights {
  double negative = 1;
  double positive = 1;

  bool are_ones() const { return negative == 1 && positive == 1; }
};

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
/// derivatives of w·log(1 + exp(−y·z)). Returns the sum of those terms.
double expand_logistic(const LogisticRows& rows, std::int64_t row, std::int64_t count, double t,
                       double scale, SignWeights weights);

/// Σ weight·change².
double weighted_square_sum(const double* weights, const double* change, std::int64_t count);

}  // namespace cacute::problems

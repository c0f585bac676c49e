#pragma once

#include <cstdint>

namespace cacute::problems {

/// The most rows that `logistic_loss_sum` takes at once.
inline constexpr std::int64_t kLogisticBlock = 512;

/// Σ log(1 + exp(−y·(z − t·change))).
double logistic_loss_sum(const double* signs, const double* scores, const double* change, double t,
                         std::int64_t count);

/// The first and second derivative of each term, times `scale`.
void logistic_derivatives(const double* signs, const double* scores, double scale,
                          std::int64_t count, double* first, double* second);

/// Σ weight·change².
double weighted_square_sum(const double* weights, const double* change, std::int64_t count);

}  // namespace cacute::problems

#pragma once

#include <cstdint>

#include "data/libsvm.h"
#include "support/helpers.h"

namespace cacute::testing {

/// The entries of a float64 matrix that are not zero. The rows take the classes in turn.
data::Table table_of(const Tensor& dense, int classes);
Tensor random_sparse(std::int64_t rows, std::int64_t columns);

/// Whether two float64 results agree to rounding, on any devices.
bool close(const Tensor& a, const Tensor& b);

}  // namespace cacute::testing

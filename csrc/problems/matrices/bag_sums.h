#pragma once

#include <ATen/core/Tensor.h>

#include <vector>

#include "data/sparse_rows.h"

namespace cacute::problems {

/// A sparse product on a device, as weighted sums over bags, which unlike a scatter is
/// deterministic. CUDA's `embedding_bag` gives a whole bag to one thread, so a long row is summed
/// in pieces, and the pieces are bags in turn.
class BagSums {
 public:
  BagSums(const data::SparseRows& rows, at::Device device);

  /// The product with a contiguous matrix. `values` stand in for those of the rows.
  at::Tensor of(const at::Tensor& dense, const at::Tensor& values) const;

 private:
  struct Round {
    at::Tensor indices;
    at::Tensor starts;
  };

  std::vector<Round> rounds_;
};

}  // namespace cacute::problems

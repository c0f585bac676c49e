#include "problems/matrices/bag_sums.h"

#include <ATen/ATen.h>

#include <cstdint>
#include <utility>

namespace cacute::problems {

BagSums::BagSums(const data::SparseRows& rows, at::Device device) {
  constexpr std::int64_t kLongestBag = 256;
  std::vector<std::int64_t> offsets(rows.offsets.begin(), rows.offsets.end());
  at::Tensor indices = at::tensor(rows.indices, at::kInt).to(device);
  while (true) {
    std::vector<std::int32_t> starts;
    std::vector<std::int64_t> first_pieces{0};
    for (std::int64_t row = 0; row < rows.rows(); ++row) {
      // An empty row gets an empty piece.
      std::int64_t start = offsets[row];
      do {
        starts.push_back(static_cast<std::int32_t>(start));
        start += kLongestBag;
      } while (start < offsets[row + 1]);
      first_pieces.push_back(static_cast<std::int64_t>(starts.size()));
    }
    rounds_.push_back({indices, at::tensor(starts, at::kInt).to(device)});
    if (first_pieces.back() == rows.rows()) {
      return;
    }
    offsets = std::move(first_pieces);
    indices = at::arange(offsets.back(), at::kInt).to(device);
  }
}

at::Tensor BagSums::of(const at::Tensor& dense, const at::Tensor& values) const {
  at::Tensor sums = dense;
  at::Tensor weights = values;
  for (const Round& round : rounds_) {
    sums = std::get<0>(at::embedding_bag(sums, round.indices, round.starts,
                                         /*scale_grad_by_freq=*/false, /*mode=*/0, /*sparse=*/false,
                                         std::exchange(weights, at::Tensor())));
  }
  return sums;
}

}  // namespace cacute::problems

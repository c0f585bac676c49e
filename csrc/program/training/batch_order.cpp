#include "program/training/batch_order.h"

#include <algorithm>
#include <numeric>

#include "data/split_mix.h"

namespace cacute::cli {

BatchOrder::BatchOrder(std::int64_t rows, std::int64_t batch_size, std::uint64_t seed)
    : rows_(rows), size_(batch_size > 0 ? std::min(batch_size, rows) : rows), seed_(seed) {}

std::vector<std::int64_t> BatchOrder::batch(std::int64_t step) {
  if (is_full_batch()) {
    return {};
  }
  if (const std::int64_t epoch = step / steps_per_epoch(); epoch != epoch_) {
    epoch_ = epoch;
    order_.resize(rows_);
    std::iota(order_.begin(), order_.end(), 0);
    // Not std::shuffle, whose order differs between standard libraries.
    data::SplitMix64 random(data::SplitMix64(seed_).next() + epoch);
    for (std::int64_t last = rows_ - 1; last > 0; --last) {
      std::swap(order_[last], order_[random.next() % (last + 1)]);
    }
  }
  const auto first = order_.begin() + step % steps_per_epoch() * size_;
  return {first, first + size_};
}

}  // namespace cacute::cli

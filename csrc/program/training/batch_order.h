#pragma once

#include <cstdint>
#include <vector>

namespace cacute::cli {

/// Shuffled mini-batches, with the last short one of each epoch dropped. A step's batch depends on
/// the seed and the step's number alone, so a resumed run needs no state for it.
class BatchOrder {
 public:
  /// A size of 0, or of all rows or more, means full batches.
  BatchOrder(std::int64_t rows, std::int64_t batch_size, std::uint64_t seed);

  bool is_full_batch() const { return size_ == rows_; }
  std::int64_t steps_per_epoch() const { return rows_ / size_; }

  /// The row numbers, or none for a full batch.
  std::vector<std::int64_t> batch(std::int64_t step);

 private:
  std::int64_t rows_;
  std::int64_t size_;
  std::uint64_t seed_;
  std::int64_t epoch_ = -1;
  std::vector<std::int64_t> order_;
};

}  // namespace cacute::cli

#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

namespace cacute::detail {

/// Some consecutive rows of a contiguous tensor, whose last dimension runs over the parameters.
/// Their products with a vector have a number for each row, which is on the host.
class Rows {
 public:
  /// The tensor must outlive this.
  Rows(const at::Tensor& tensor, std::int64_t first, std::int64_t count)
      : tensor_(tensor), first_(first), count_(count), size_(tensor.size(-1)) {}

  at::Tensor operator[](std::int64_t row) const;
  at::Tensor matrix() const;

  std::vector<double> dot(const at::Tensor& vector) const;
  /// Adds the weighted sum of the rows to the vector, in place.
  void add_to(const at::Tensor& vector, const std::vector<double>& weights) const;

 private:
  /// Whether LibTorch's dispatch would cost more than its threads gain.
  bool is_small(const at::Tensor& vector) const;

  const at::Tensor& tensor_;
  std::int64_t first_;
  std::int64_t count_;
  std::int64_t size_;
};

}  // namespace cacute::detail

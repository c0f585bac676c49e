#include "vectors/rows.h"

#include <algorithm>

#include "base/simd.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

// The loops take four rows at a time, which share each load of the vector.

namespace cacute::detail {
namespace {

template <typename T>
CACUTE_VECTORIZED void dot_rows(const T* rows, std::int64_t count, std::int64_t size, const T* v,
                                double* out) {
  for (std::int64_t row = 0; row < count; row += 4) {
    const auto clamped = [&](std::int64_t offset) { return std::min(row + offset, count - 1); };
    const T* a = rows + row * size;
    const T* b = rows + clamped(1) * size;
    const T* c = rows + clamped(2) * size;
    const T* d = rows + clamped(3) * size;
    T sum_a = 0;
    T sum_b = 0;
    T sum_c = 0;
    T sum_d = 0;
#pragma omp simd reduction(+ : sum_a, sum_b, sum_c, sum_d)
    for (std::int64_t i = 0; i < size; ++i) {
      sum_a += a[i] * v[i];
      sum_b += b[i] * v[i];
      sum_c += c[i] * v[i];
      sum_d += d[i] * v[i];
    }
    out[clamped(3)] = sum_d;
    out[clamped(2)] = sum_c;
    out[clamped(1)] = sum_b;
    out[row] = sum_a;
  }
}

template <typename T>
CACUTE_VECTORIZED void add_rows(const T* rows, std::int64_t count, std::int64_t size,
                                const double* weights, T* v) {
  std::int64_t row = 0;
  for (; row + 4 <= count; row += 4) {
    const T* a = rows + row * size;
    const auto w0 = static_cast<T>(weights[row]);
    const auto w1 = static_cast<T>(weights[row + 1]);
    const auto w2 = static_cast<T>(weights[row + 2]);
    const auto w3 = static_cast<T>(weights[row + 3]);
#pragma omp simd
    for (std::int64_t i = 0; i < size; ++i) {
      v[i] += w0 * a[i] + w1 * a[size + i] + w2 * a[2 * size + i] + w3 * a[3 * size + i];
    }
  }
  for (; row < count; ++row) {
    const auto weight = static_cast<T>(weights[row]);
#pragma omp simd
    for (std::int64_t i = 0; i < size; ++i) {
      v[i] += weight * rows[row * size + i];
    }
  }
}

}  // namespace

at::Tensor Rows::operator[](std::int64_t row) const {
  return tensor_.as_strided({size_}, {1}, tensor_.storage_offset() + (first_ + row) * size_);
}

at::Tensor Rows::matrix() const {
  return tensor_.as_strided({count_, size_}, {size_, 1}, tensor_.storage_offset() + first_ * size_);
}

bool Rows::is_small(const at::Tensor& vector) const {
  constexpr std::int64_t kMostEntries = 1 << 18;
  return count_ * size_ <= kMostEntries && are_host_vectors(vector, vector);
}

std::vector<double> Rows::dot(const at::Tensor& vector) const {
  if (!is_small(vector)) {
    return to_doubles(at::mv(matrix(), vector));
  }
  std::vector<double> products(count_);
  AT_DISPATCH_FLOATING_TYPES(vector.scalar_type(), "dot_rows", [&] {
    dot_rows(tensor_.data_ptr<scalar_t>() + first_ * size_, count_, size_,
             vector.data_ptr<scalar_t>(), products.data());
  });
  return products;
}

void Rows::add_to(const at::Tensor& vector, const std::vector<double>& weights) const {
  if (!is_small(vector)) {
    vector.addmv_(matrix().t(), uploaded(at::tensor(weights, at::kDouble).to(vector.scalar_type()),
                                         vector.device()));
    return;
  }
  AT_DISPATCH_FLOATING_TYPES(vector.scalar_type(), "add_rows", [&] {
    add_rows(tensor_.data_ptr<scalar_t>() + first_ * size_, count_, size_, weights.data(),
             vector.data_ptr<scalar_t>());
  });
}

}  // namespace cacute::detail

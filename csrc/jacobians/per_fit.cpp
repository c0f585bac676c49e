#include "jacobians/per_fit.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <random>

#include "base/simd.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

CACUTE_VECTORIZED void host_row_dots(const double* left, const double* right, std::int64_t width,
                                     PerFit& dots) {
  for (double& dot : dots) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (std::int64_t i = 0; i < width; ++i) {
      sum += left[i] * right[i];
    }
    dot = sum;
    left += width;
    right += width;
  }
}

template <typename Convert>
void read_from_dots(Reading& reading, const at::Tensor& a, const at::Tensor& b, PerFit& target,
                    Convert convert) {
  const auto take = [&target, convert](PerFit dots) {
    std::transform(dots.begin(), dots.end(), dots.begin(), convert);
    target = std::move(dots);
  };
  if (a.is_cpu()) {
    take(row_dots(a, b));
  } else {
    reading.add((a * b).sum(1), [take](const at::Tensor& dots) { take(to_doubles(dots)); });
  }
}

}  // namespace

at::Tensor Limits::project(const at::Tensor& x) const {
  return exist() ? at::clamp(x, lower, upper) : x;
}

Limits Limits::of(const Fits& fits) const {
  return {rows_of(lower, fits), rows_of(upper, fits)};
}

Fits all_fits(std::int64_t count) {
  Fits all(count);
  std::iota(all.begin(), all.end(), 0);
  return all;
}

PerFit row_dots(const at::Tensor& a, const at::Tensor& b) {
  if (!are_host_vectors(a, b) || a.scalar_type() != at::kDouble) {
    return to_doubles((a * b).sum(1));
  }
  // LibTorch's sum is slow on short rows.
  PerFit dots(a.size(0));
  host_row_dots(a.data_ptr<double>(), b.data_ptr<double>(), a.size(1), dots);
  return dots;
}

PerFit row_norms(const at::Tensor& a) {
  PerFit norms;
  Reading reading;
  read_norms(reading, a, norms);
  reading.finish();
  return norms;
}

void read_dots(Reading& reading, const at::Tensor& a, const at::Tensor& b, PerFit& dots) {
  read_from_dots(reading, a, b, dots, [](double dot) { return dot; });
}

void read_norms(Reading& reading, const at::Tensor& a, PerFit& norms) {
  read_from_dots(reading, a, a, norms, [](double square) { return std::sqrt(square); });
}

void read_losses(Reading& reading, const at::Tensor& a, PerFit& losses) {
  read_from_dots(reading, a, a, losses, [](double square) { return square / 2; });
}

at::Tensor beside(const at::Tensor& tensor, const at::Tensor& like) {
  const bool is_there = tensor.dtype() == like.dtype() && tensor.device() == like.device();
  return is_there ? tensor : uploaded(tensor.to(like.scalar_type()), like.device());
}

at::Tensor as_column(const PerFit& numbers, const at::Tensor& like) {
  const at::Tensor column = at::empty({static_cast<std::int64_t>(numbers.size()), 1}, at::kDouble);
  std::copy(numbers.begin(), numbers.end(), column.data_ptr<double>());
  return beside(column, like);
}

at::Tensor as_index(const Fits& fits, const at::Tensor& like) {
  return uploaded(at::tensor(fits, at::kLong), like.device());
}

std::vector<std::int64_t> places_of_marks(const at::Tensor& marks) {
  const at::Tensor places = marks.cpu().nonzero().contiguous();
  return {places.data_ptr<std::int64_t>(), places.data_ptr<std::int64_t>() + places.numel()};
}

at::Tensor rows_of(const at::Tensor& tensor, const Fits& fits) {
  if (!tensor.defined() || static_cast<std::int64_t>(fits.size()) == tensor.size(0)) {
    return tensor;
  }
  return tensor.index_select(0, as_index(fits, tensor));
}

at::Tensor with_rows(const at::Tensor& tensor, const Fits& fits, const at::Tensor& rows) {
  if (fits.empty()) {
    return tensor;
  }
  return rows.size(0) == tensor.size(0) ? rows : tensor.index_copy(0, as_index(fits, tensor), rows);
}

at::Tensor probe_vector(std::int64_t size, std::uint64_t seed, const at::Tensor& like) {
  std::mt19937_64 generator(seed);
  PerFit numbers(size);
  for (double& number : numbers) {
    const std::uint64_t bits = generator();
    number = (0.5 + static_cast<double>(bits >> 11) * 0x1p-53) * ((bits & 1) == 0 ? 1 : -1);
  }
  return as_column(numbers, like).squeeze(1);
}

}  // namespace cacute::detail

#include "vectors/per_fit.h"

#include <ATen/Parallel.h>
#include <ATen/core/grad_mode.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <numeric>
#include <random>

#include "base/simd.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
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

/// Whether a loop of ours copies its rows faster than LibTorch, which shares large ones out among
/// threads.
bool copies_rows_here(const at::Tensor& tensor) {
  return is_plain_float64(tensor) && !(tensor.requires_grad() && at::GradMode::is_enabled()) &&
         (tensor.numel() <= kSerialEntries || at::get_num_threads() == 1);
}

/// Calls `copy` with the first row, the first fit and the length of each run of adjacent fits.
template <typename Copy>
void for_each_run(const Fits& fits, const Copy& copy) {
  const auto count = static_cast<std::int64_t>(fits.size());
  for (std::int64_t first = 0, last = 1; first < count; first = last++) {
    while (last < count && fits[last] == fits[last - 1] + 1) {
      ++last;
    }
    copy(first, fits[first], last - first);
  }
}

}  // namespace

at::Tensor Limits::project(const at::Tensor& x) const {
  return exist() ? at::clamp(x, lower, upper) : x;
}

Limits Limits::of(const Fits& fits) const {
  return {rows_of(lower, fits), rows_of(upper, fits)};
}

Limits Limits::on_host() const {
  return exist() ? Limits{detail::on_host(lower), detail::on_host(upper)} : *this;
}

PerFit Limits::count_free(const at::Tensor& x) const {
  return exist() ? to_doubles(lower.ne(upper).sum(1))
                 : PerFit(x.size(0), static_cast<double>(x.size(1)));
}

Limits Limits::or_infinite(const at::Tensor& x) const {
  return exist() ? Limits{lower.clone(), upper.clone()}
                 : Limits{at::full_like(x, -HUGE_VAL), at::full_like(x, HUGE_VAL)};
}

at::Tensor unit_rows(const at::Tensor& like, std::int64_t entry) {
  at::Tensor unit = at::zeros_like(like);
  unit.select(1, entry).fill_(1);
  return unit;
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

PerFit row_norms_of_product(const at::Tensor& a, const at::Tensor& b) {
  if (!is_plain_float64(a) || !is_plain_float64(b)) {
    return row_norms(a * b);
  }
  PerFit norms(a.size(0));
  const double* left = a.data_ptr<double>();
  const double* right = b.data_ptr<double>();
  const std::int64_t width = a.size(1);
  for (double& norm : norms) {
    for (std::int64_t i = 0; i < width; ++i, ++left, ++right) {
      norm += (*left * *right) * (*left * *right);
    }
    norm = std::sqrt(norm);
  }
  return norms;
}

at::Tensor lengths_of_columns(const at::Tensor& columns) {
  if (!is_plain_float64(columns)) {
    return columns.norm(2, 2);
  }
  at::Tensor lengths = host_rows(columns.size(0), columns.size(1));
  PerFit squares(lengths.numel());
  host_row_dots(columns.data_ptr<double>(), columns.data_ptr<double>(), columns.size(2), squares);
  std::transform(squares.begin(), squares.end(), lengths.data_ptr<double>(),
                 [](double square) { return std::sqrt(square); });
  return lengths;
}

PerFit finite_row_norms(const at::Tensor& a) {
  const PerFit norms = row_norms(a);
  const bool are_finite =
      std::all_of(norms.begin(), norms.end(), [](double norm) { return std::isfinite(norm); });
  return are_finite ? norms : row_norms(a.nan_to_num(0.0, 0.0, 0.0));
}

void read_dots(Reading& reading, const at::Tensor& a, const at::Tensor& b, PerFit& dots) {
  read_from_dots(reading, a, b, dots, [](double dot) { return dot; });
}

void read_norms(Reading& reading, const at::Tensor& a, PerFit& norms) {
  read_from_dots(reading, a, a, norms, [](double square) { return std::sqrt(square); });
}

void read_norms_of_product(Reading& reading, const at::Tensor& a, const at::Tensor& b,
                           PerFit& norms) {
  if (a.is_cpu()) {
    norms = row_norms_of_product(a, b);
  } else {
    read_norms(reading, a * b, norms);
  }
}

void read_losses(Reading& reading, const at::Tensor& a, PerFit& losses) {
  read_from_dots(reading, a, a, losses, [](double square) { return square / 2; });
}

at::Tensor difference(const at::Tensor& a, const at::Tensor& b) {
  if (a.numel() > kSerialEntries || !is_plain_float64(a) || !is_plain_float64(b)) {
    return a - b;
  }
  at::Tensor result = undispatched_empty(a.sizes(), at::kDouble);
  const double* first = a.data_ptr<double>();
  std::transform(first, first + a.numel(), b.data_ptr<double>(), result.data_ptr<double>(),
                 std::minus<>());
  return result;
}

at::Tensor moved_by(const at::Tensor& x, const at::Tensor& step) {
  if (x.numel() > kSerialEntries || !is_plain_float64(x) || !is_plain_float64(step)) {
    return step.nan_to_num(0.0, 0.0, 0.0).add_(x);
  }
  at::Tensor end = undispatched_empty(x.sizes(), at::kDouble);
  const double* first = x.data_ptr<double>();
  std::transform(
      first, first + x.numel(), step.data_ptr<double>(), end.data_ptr<double>(),
      [](double entry, double move) { return entry + (std::isfinite(move) ? move : 0); });
  return end;
}

at::Tensor beside(const at::Tensor& tensor, const at::Tensor& like) {
  const bool is_there = tensor.dtype() == like.dtype() && tensor.device() == like.device();
  return is_there ? tensor : uploaded(tensor.to(like.scalar_type()), like.device());
}

bool is_plain_float64(const at::Tensor& tensor) {
  return tensor.is_cpu() && tensor.scalar_type() == at::kDouble &&
         tensor.layout() == at::kStrided && tensor.is_contiguous() && !tensor.is_neg() &&
         !is_python_subclass(tensor) && !is_implied_zero(tensor);
}

at::Tensor host_rows(std::int64_t fits, std::int64_t width) {
  return undispatched_empty({fits, width}, at::kDouble);
}

at::Tensor as_column(const PerFit& numbers, const at::Tensor& like) {
  const at::Tensor column = host_rows(static_cast<std::int64_t>(numbers.size()), 1);
  std::copy(numbers.begin(), numbers.end(), column.data_ptr<double>());
  return beside(column, like);
}

at::Tensor as_index(const Fits& fits, const at::Tensor& like) {
  const at::Tensor index = undispatched_empty({static_cast<std::int64_t>(fits.size())}, at::kLong);
  std::copy(fits.begin(), fits.end(), index.data_ptr<std::int64_t>());
  return uploaded(index, like.device());
}

std::vector<std::int64_t> places_of_marks(const at::Tensor& marks) {
  const at::Tensor places = marks.cpu().nonzero().contiguous();
  return {places.data_ptr<std::int64_t>(), places.data_ptr<std::int64_t>() + places.numel()};
}

at::Tensor rows_of(const at::Tensor& tensor, const Fits& fits) {
  if (!tensor.defined() || static_cast<std::int64_t>(fits.size()) == tensor.size(0)) {
    return tensor;
  }
  if (!copies_rows_here(tensor)) {
    return tensor.index_select(0, as_index(fits, tensor));
  }
  std::vector<std::int64_t> shape = tensor.sizes().vec();
  const std::int64_t width = tensor.numel() / std::exchange(shape[0], fits.size());
  at::Tensor rows = undispatched_empty(shape, at::kDouble);
  const double* source = tensor.data_ptr<double>();
  auto* target = rows.data_ptr<double>();
  for_each_run(fits, [&](std::int64_t row, std::int64_t fit, std::int64_t length) {
    std::copy_n(source + fit * width, length * width, target + row * width);
  });
  return rows;
}

at::Tensor with_rows(const at::Tensor& tensor, const Fits& fits, const at::Tensor& rows) {
  if (fits.empty()) {
    return tensor;
  }
  if (rows.size(0) == tensor.size(0)) {
    return rows;
  }
  if (!copies_rows_here(tensor) || !copies_rows_here(rows)) {
    return tensor.index_copy(0, as_index(fits, tensor), rows);
  }
  const std::int64_t width = tensor.numel() / tensor.size(0);
  at::Tensor all = undispatched_empty(tensor.sizes(), at::kDouble);
  const double* old = tensor.data_ptr<double>();
  const double* source = rows.data_ptr<double>();
  auto* target = all.data_ptr<double>();
  std::int64_t done = 0;
  for_each_run(fits, [&](std::int64_t row, std::int64_t fit, std::int64_t length) {
    std::copy(old + done * width, old + fit * width, target + done * width);
    std::copy_n(source + row * width, length * width, target + fit * width);
    done = fit + length;
  });
  std::copy(old + done * width, old + tensor.numel(), target + done * width);
  return all;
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

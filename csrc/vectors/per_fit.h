#pragma once

// Least squares always works on a batch of fits, which may be one. A tensor has a row for each fit
// and the accumulator type. The numbers that steer a fit are on the host.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

#include "vectors/reading.h"

namespace cacute::detail {

/// A number for each fit.
using PerFit = std::vector<double>;
/// Some fits of a batch, in rising order.
using Fits = std::vector<std::int64_t>;

/// The bounds of each entry of x, or two undefined tensors.
struct Limits {
  bool exist() const { return lower.defined(); }
  at::Tensor project(const at::Tensor& x) const;
  Limits of(const Fits& fits) const;
  Limits on_host() const;
  /// New memory, with infinite bounds for x where there are none.
  Limits or_infinite(const at::Tensor& x) const;
  /// For each row of x, the entries that equal bounds do not fix.
  PerFit count_free(const at::Tensor& x) const;

  at::Tensor lower;
  at::Tensor upper;
};

Fits all_fits(std::int64_t count);
/// Zeros, with 1 at this entry of each row.
at::Tensor unit_rows(const at::Tensor& like, std::int64_t entry);

/// ⟨a, b⟩ of each row.
PerFit row_dots(const at::Tensor& a, const at::Tensor& b);
PerFit row_norms(const at::Tensor& a);
/// ‖a ∘ b‖ of each row.
PerFit row_norms_of_product(const at::Tensor& a, const at::Tensor& b);
/// Of a contiguous [fits, n, m], as [fits, n].
at::Tensor lengths_of_columns(const at::Tensor& columns);
/// Of a tensor on the host, without its entries that are NaN or infinite.
PerFit finite_row_norms(const at::Tensor& a);
/// The same as part of a reading, with ‖a‖² / 2 too.
void read_dots(Reading& reading, const at::Tensor& a, const at::Tensor& b, PerFit& dots);
void read_norms(Reading& reading, const at::Tensor& a, PerFit& norms);
void read_norms_of_product(Reading& reading, const at::Tensor& a, const at::Tensor& b,
                           PerFit& norms);
void read_losses(Reading& reading, const at::Tensor& a, PerFit& losses);

/// a − b, of one shape.
at::Tensor difference(const at::Tensor& a, const at::Tensor& b);
/// x plus the entries of the step that are finite.
at::Tensor moved_by(const at::Tensor& x, const at::Tensor& step);

/// The tensor with the dtype and device of `like`. This skips the dispatcher if it has them.
at::Tensor beside(const at::Tensor& tensor, const at::Tensor& like);

/// Whether its values lie in order in the host's memory, as doubles. A small fit spends more on
/// the dispatcher than on copying those.
bool is_plain_float64(const at::Tensor& tensor);
/// Uninitialised, in float64.
at::Tensor host_rows(std::int64_t fits, std::int64_t width);
/// A column on the device of `like`, with its dtype.
at::Tensor as_column(const PerFit& numbers, const at::Tensor& like);
at::Tensor as_index(const Fits& fits, const at::Tensor& like);

/// The numbers below `count` that pass the test.
template <typename Test>
Fits rows_where(std::size_t count, const Test& test) {
  Fits rows;
  for (std::size_t row = 0; row < count; ++row) {
    if (test(row)) {
      rows.push_back(static_cast<std::int64_t>(row));
    }
  }
  return rows;
}

template <typename T>
std::vector<T> items_at(const std::vector<T>& items, const Fits& rows) {
  std::vector<T> chosen;
  chosen.reserve(rows.size());
  for (const std::int64_t row : rows) {
    chosen.push_back(items[row]);
  }
  return chosen;
}

template <typename Test>
Fits fits_where(const Fits& fits, const Test& test) {
  return items_at(fits, rows_where(fits.size(), [&](std::size_t row) { return test(fits[row]); }));
}

/// Where a vector is true.
std::vector<std::int64_t> places_of_marks(const at::Tensor& marks);

/// The tensor itself if these are all its rows, or if it is undefined.
at::Tensor rows_of(const at::Tensor& tensor, const Fits& fits);
/// `tensor` with these rows taken from `rows`, which has no others.
at::Tensor with_rows(const at::Tensor& tensor, const Fits& fits, const at::Tensor& rows);

/// Numbers of size 0.5 to 1.5 with random signs. They depend on the seed alone, and leave the
/// user's generators as they are.
at::Tensor probe_vector(std::int64_t size, std::uint64_t seed, const at::Tensor& like);

}  // namespace cacute::detail

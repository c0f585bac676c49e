#include "problems/matrices/sparse_matrix.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>

#include <algorithm>
#include <array>
#include <numeric>

#include "problems/matrices/sparse_kernels.h"

namespace cacute::problems {
namespace {

std::int64_t part_count(const data::SparseRows& rows, std::int64_t work_per_entry) {
  constexpr std::int64_t kLeastWork = 20000;
  const auto work = static_cast<std::int64_t>(rows.indices.size()) * work_per_entry;
  return std::clamp<std::int64_t>(work / kLeastWork, 1, at::get_num_threads());
}

/// True if a vector outgrows a core's own cache, and a row's entries seldom share a cache line.
bool is_scattered(const data::SparseRows& rows) {
  constexpr std::int64_t kCachedColumns = 1 << 17;
  constexpr std::int64_t kLeastSpacing = 16;
  return rows.columns > kCachedColumns &&
         kLeastSpacing * rows.offsets.back() < rows.rows() * rows.columns;
}

/// Gives each thread rows with the same number of entries, since row lengths differ widely.
template <typename Work>
void for_each_part(const data::SparseRows& rows, const double* values, std::int64_t parts,
                   Work work) {
  const auto boundary = [&](std::int64_t part) -> std::int64_t {
    const std::int64_t entry = rows.offsets.back() * part / parts;
    return part == parts ? rows.rows()
                         : std::lower_bound(rows.offsets.begin(), rows.offsets.end(), entry) -
                               rows.offsets.begin();
  };
  at::parallel_for(0, parts, 1, [&](std::int64_t first, std::int64_t last) {
    for (std::int64_t part = first; part < last; ++part) {
      work(part, RowRange{rows.offsets.data(), rows.indices.data(), values, boundary(part),
                          boundary(part + 1)});
    }
  });
}

/// Sorts the short rows by length, within windows that keep a product's writes in the cache.
std::vector<std::int32_t> order_by_length(const data::SparseRows& rows) {
  constexpr std::int64_t kWindow = 4096;
  const auto rank = [&](std::int64_t row) {
    return std::min<std::int64_t>(rows.offsets[row + 1] - rows.offsets[row], kLongRow);
  };
  std::vector<std::int32_t> order(rows.rows());
  for (std::int64_t first = 0; first < rows.rows(); first += kWindow) {
    const std::int64_t last = std::min(first + kWindow, rows.rows());
    std::array<std::int64_t, kLongRow + 2> next{first};
    for (std::int64_t row = first; row < last; ++row) {
      ++next[rank(row) + 1];
    }
    std::partial_sum(next.begin(), next.end(), next.begin());
    for (std::int64_t row = first; row < last; ++row) {
      order[next[rank(row)]++] = static_cast<std::int32_t>(row);
    }
  }
  return order;
}

}  // namespace

SparseMatrix::SparseMatrix(data::SparseRows rows)
    : rows_(std::move(rows)),
      is_all_ones_(std::all_of(rows_.values.begin(), rows_.values.end(),
                               [](double value) { return value == 1; })) {}

void SparseMatrix::multiply(const at::Tensor& dense, at::Tensor& out) const {
  multiply(rows_.values, dense, out);
}

at::Tensor SparseMatrix::multiply_squares(const at::Tensor& dense) const {
  if (!is_all_ones_ && squares_.empty()) {
    squares_ = rows_.values;
    for (double& value : squares_) {
      value *= value;
    }
  }
  at::Tensor out;
  multiply(is_all_ones_ ? rows_.values : squares_, dense, out);
  return out;
}

void SparseMatrix::multiply(const std::vector<double>& values, const at::Tensor& dense,
                            at::Tensor& out) const {
  TORCH_CHECK(dense.size(0) == rows_.columns, "a sparse matrix with ", rows_.columns,
              " columns cannot multiply a tensor of shape ", dense.sizes());
  if (!dense.is_cpu()) {
    multiply_on_device(values, dense, out);
    return;
  }
  const std::int64_t width = dense.dim() == 1 ? 1 : dense.size(1);
  if (!out.defined()) {
    out = dense.dim() == 1 ? at::empty({rows_.rows()}, dense.options())
                           : at::empty({rows_.rows(), width}, dense.options());
  }
  const at::Tensor source = dense.contiguous();
  const SortedRows* sorted = width == 1 && &values == &rows_.values ? sorted_rows() : nullptr;
  const double* factors = (sorted != nullptr ? sorted->rows.values : values).data();
  AT_DISPATCH_FLOATING_TYPES(dense.scalar_type(), "sparse product", [&] {
    const auto* input = source.data_ptr<scalar_t>();
    auto* output = out.data_ptr<scalar_t>();
    for_each_part(sorted != nullptr ? sorted->rows : rows_, is_all_ones_ ? nullptr : factors,
                  part_count(rows_, width), [&](std::int64_t /*part*/, RowRange range) {
                    range.targets = sorted != nullptr ? sorted->targets.data() : nullptr;
                    range.is_scattered = is_scattered(rows_);
                    multiply_rows(range, input, width, output);
                  });
  });
}

const SparseMatrix::SortedRows* SparseMatrix::sorted_rows() const {
  // The copy costs about as much as this many products. A mini-batch never gets there.
  constexpr std::int64_t kProductsBeforeSorting = 8;
  // Past this, products wait on memory whatever the order, and a copy would be dear.
  constexpr std::int64_t kMostEntries = 1 << 25;
  if (++vector_products_ == kProductsBeforeSorting &&
      rows_.offsets.back() < std::min(kLongRow * rows_.rows(), kMostEntries)) {
    std::vector<std::int32_t> order = order_by_length(rows_);
    data::SparseRows rows =
        rows_.select({order.begin(), order.end()}, /*with_values=*/!is_all_ones_);
    sorted_ = SortedRows{std::move(rows), std::move(order)};
  }
  return sorted_ ? &*sorted_ : nullptr;
}

void SparseMatrix::multiply_on_device(const std::vector<double>& values, const at::Tensor& dense,
                                      at::Tensor& out) const {
  if (!device_values_.defined() || device_values_.device() != dense.device() ||
      device_values_.dtype() != dense.dtype()) {
    device_sums_.emplace(rows_, dense.device());
    device_values_ = at::tensor(rows_.values, at::kDouble).to(dense.options());
  }
  const at::Tensor product =
      device_sums_->of(dense.reshape({rows_.columns, -1}).contiguous(),
                       &values == &rows_.values ? device_values_ : device_values_.square());
  out = dense.dim() == 1 ? product.squeeze(1) : product;
}

at::Tensor SparseMatrix::gram(const at::Tensor& weights) const {
  const std::int64_t size = rows_.columns;
  if (!weights.is_cpu()) {
    at::Tensor dense;
    multiply(at::eye(size, weights.options()), dense);
    return at::mm(dense.t(), dense * weights.unsqueeze(1));
  }
  const at::Tensor wide = weights.to(at::kDouble).contiguous();
  const std::int64_t parts = part_count(rows_, 4);
  const at::Tensor sums = at::zeros({parts, size, size}, at::kDouble);
  auto* output = sums.data_ptr<double>();
  for_each_part(rows_, is_all_ones_ ? nullptr : rows_.values.data(), parts,
                [&](std::int64_t part, const RowRange& range) {
                  add_outer_products(range, wide.data_ptr<double>(), size,
                                     output + part * size * size);
                });
  const at::Tensor lower = sums.sum(0);
  at::Tensor matrix = lower + lower.t();
  matrix.diagonal().div_(2);
  return matrix.to(weights.scalar_type());
}

}  // namespace cacute::problems

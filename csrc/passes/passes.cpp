#include "passes/passes.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "passes/fused.h"
#include "passes/grids.h"
#include "passes/portable.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// A kernel follows raw pointers, so nothing is taken on trust.
bool can_be_fused(const Operands& one) {
  const at::Tensor& value = one.value;
  const auto is_plain = [](const at::Tensor& part) {
    return !part.defined() || is_plain_memory(part);
  };
  const auto is_like_value = [&](const at::Tensor& part) {
    return !part.defined() ||
           (is_plain_memory(part) &&
            (part.is_contiguous() && value.is_contiguous() ? part.numel() == value.numel()
                                                           : are_laid_out_alike(part, value)));
  };
  return suits_kernels(value) &&
         (one.gradient_is_sample ? is_plain(one.gradient) : is_like_value(one.gradient)) &&
         is_like_value(one.remainder) && is_like_value(one.mean) &&
         is_like_value(one.mean_square) && is_like_value(one.gap) &&
         is_like_value(one.fingerprint) && is_plain(one.start_sample) &&
         (one.window ? is_plain(one.packed) : is_like_value(one.packed));
}

at::ScalarType gradient_type(const Operands& one) {
  return (one.gradient.defined() ? one.gradient : one.value).scalar_type();
}

auto batch_key(const Operands& one) {
  return std::tuple(can_be_fused(one), one.value.device(), one.value.scalar_type(),
                    gradient_type(one), one.gap.defined(), one.holds_average,
                    one.gradient_scale.defined(), one.terms.l2 != 0, one.window.has_value());
}

std::vector<Batch> batches_among(const std::vector<Operands>& all) {
  std::vector<decltype(batch_key(all[0]))> keys;
  std::vector<Batch> batches;
  for (std::size_t i = 0; i < all.size(); ++i) {
    const auto key = batch_key(all[i]);
    const std::size_t found = std::find(keys.begin(), keys.end(), key) - keys.begin();
    if (found == keys.size()) {
      keys.push_back(key);
      batches.push_back({all, {}});
    }
    batches[found].indices.push_back(i);
  }
  return batches;
}

}  // namespace

void Sums::add(at::Tensor rows, std::vector<std::size_t> owners) {
  parts_.push_back(std::move(rows));
  owners_.push_back(std::move(owners));
}

at::Tensor Sums::unread(at::Device device) const {
  Tensors moved;
  for (const at::Tensor& part : parts_) {
    moved.push_back(moved_to(part, device).to(accumulator_type(device)));
  }
  return moved.empty() ? at::Tensor() : joined(moved);
}

std::vector<Sums::Row> Sums::by_operands(const std::vector<double>& read) const {
  std::vector<Row> rows(operands_);
  auto next = read.begin();
  for (std::size_t part = 0; part < parts_.size(); ++part) {
    const std::int64_t width = parts_[part].size(1);
    for (const std::size_t owner : owners_[part]) {
      for (std::int64_t sum = 0; sum < width; ++sum) {
        rows[owner][sum] += *next++;
      }
    }
  }
  return rows;
}

at::Tensor Sums::total(int sum, at::Device device) const {
  Tensors columns;
  for (const at::Tensor& part : parts_) {
    if (sum < part.size(1)) {
      columns.push_back(moved_to(part.select(1, sum), device).to(accumulator_type(device)));
    }
  }
  return columns.empty() ? at::zeros({}, at::device(device).dtype(accumulator_type(device)))
                         : joined(columns).sum();
}

Sums run(Pass pass, const std::vector<Operands>& all) {
  Sums sums(all.size());
  for (const Batch& batch : batches_among(all)) {
    const at::Tensor& value = batch.first().value;
    const bool suits = can_be_fused(batch.first());
    Grid* grid = suits && !value.is_cpu() ? checked_grid(value.device(), value.scalar_type(),
                                                         gradient_type(batch.first()))
                                          : nullptr;
    if (suits && (value.is_cpu() || grid != nullptr)) {
      run_fused(pass, batch, grid, sums);
    } else {
      run_portable(pass, batch, sums);
    }
  }
  return sums;
}

at::Tensor inverse_of_scale(const at::Tensor& scale) {
  return scale.to(accumulator_type(scale.device())).reciprocal().to(at::kFloat);
}

bool is_plain_memory(const at::Tensor& tensor) {
  return tensor.has_storage() && !tensor.is_neg() && !is_implied_zero(tensor) &&
         !is_python_subclass(tensor) && tensor.is_non_overlapping_and_dense();
}

bool suits_kernels(const at::Tensor& value) {
  const at::ScalarType type = value.scalar_type();
  return (type == at::kFloat || type == at::kDouble || type == at::kBFloat16 ||
          type == at::kHalf) &&
         is_plain_memory(value);
}

}  // namespace cacute::detail

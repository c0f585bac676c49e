#include "passes/table_rows.h"

#include <algorithm>
#include <cmath>

#include "launchers/host_loop.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "passes/binding.h"
#include "passes/entries.h"

namespace cacute::detail {
namespace {

/// What a factor comes to over so many steps. Tiny ones are 0, since subnormal products are slow.
double compounded(double factor, double steps) {
  const double product = std::pow(factor, steps);
  return product < 1e-12 ? 0 : product;
}
at::Tensor compounded(double factor, const at::Tensor& steps) {
  return at::pow(factor, steps);
}

/// For one row as numbers, or for all as columns.
template <typename S>
struct RowScalars {
  RowScalars(const Operands& table, const S& gap, const S& one)
      : unspent(compounded(table.adam.beta1, gap - 1)),
        adam(kernels::AdamScalars<S>::from([&](auto member) { return table.adam.*member * one; })),
        update(kernels::update_scalars<S>(
            compounded(table.update.shrink, gap), 1 - compounded(1 - table.update.share, gap),
            compounded(table.update.keep, gap), kernels::GapOverLead(), one)) {
    adam.beta2 = compounded(table.adam.beta2, gap);
    adam.gain = (1 - table.adam.beta1 * unspent) * (table.adam.gain / table.adam.rest1);
  }

  /// The share of the mean that stays. What is spent now for later steps leaves it, so that each
  /// gradient counts once in all.
  S unspent;
  kernels::AdamScalars<S> adam;
  kernels::UpdateScalars<S> update;
};

template <typename T, bool kAverages>
void update_rows_on_host(const Operands& table, const at::Tensor& rows, const at::Tensor& gaps) {
  using W = kernels::Wide<T>;
  constexpr std::int64_t kRowsAhead = 8;
  const kernels::AdamUpdate<T, W, kAverages> whole{
      {0}, memory_of<W>(table.gradient), {}, moments_of<W>(table), descent_of<T, kAverages>(table)};
  const std::int64_t width = table.value.numel() / table.value.size(0);
  const std::int64_t count = rows.numel();
  const auto* named = rows.data_ptr<std::int64_t>();
  const W* gap = gaps.data_ptr<W>();
  const auto each_pointer = [](auto& op, const auto& act) {
    act(op.descent.values.values);
    if constexpr (kAverages) {
      act(op.descent.gaps.fingerprints);
    }
    for (W** pointer : {&op.descent.values.remainders, &op.descent.gaps.gaps, &op.moments.means,
                        &op.moments.squares}) {
      if (*pointer != nullptr) {
        act(*pointer);
      }
    }
  };
  bump_version(table.value);
  for (std::int64_t k = 0; k < count; ++k) {
    auto op = whole;
    const std::int64_t later = named[std::min(k + kRowsAhead, count - 1)] * width;
    each_pointer(op, [&](auto& pointer) {
      __builtin_prefetch(pointer + later);
      __builtin_prefetch(pointer + later + width - 1);
      pointer += named[k] * width;
    });
    op.gradients += k * width;
    const RowScalars<double> scalars(table, gap[k], 1);
    op.moments.scalars = rounded_to<W>(scalars.adam);
    op.descent.scalars = rounded_to<W>(scalars.update);
    run_stretch(op, 0, width, nullptr);
    std::for_each_n(op.moments.means, width,
                    [unspent = static_cast<W>(scalars.unspent)](W& mean) { mean *= unspent; });
  }
}

void update_rows_portably(const Operands& table, const at::Tensor& rows, const at::Tensor& gaps) {
  std::vector<std::int64_t> column(table.value.dim(), 1);
  column[0] = rows.numel();
  const RowScalars<at::Tensor> scalars(table, gaps.view(column), at::ones({}, gaps.options()));
  const auto take = [&](const at::Tensor& tensor) { return tensor.index_select(0, rows); };

  at::Tensor mean = take(table.mean);
  at::Tensor square = take(table.mean_square);
  const at::Tensor step = kernels::adam_step(scalars.adam, table.gradient, mean, square);
  table.mean.index_copy_(0, rows, mean.mul_(scalars.unspent));
  table.mean_square.index_copy_(0, rows, square);

  at::Tensor value = take(table.value);
  value = table.remainder.defined() ? with_remainder(value, take(table.remainder)) : value;
  if (table.gap.defined()) {
    const float zero = rounds_to_zero(table.value.scalar_type());
    Entries own{value};
    const Entries is_intact = kernels::matches(own, codes_in(take(table.fingerprint)), zero);
    Entries gap = kernels::kept_gap(own, Entries{take(table.gap)}, is_intact, zero);
    kernels::descend(scalars.update, step, own.tensor, gap.tensor);
    table.fingerprint.index_copy_(0, rows,
                                  stored_form_of(kernels::seal(own, gap, is_intact, zero)));
    table.gap.index_copy_(0, rows, gap.tensor);
    value = own.tensor;
  } else {
    kernels::descend(scalars.update, step, value);
  }
  const at::Tensor rounded = value.to(table.value.scalar_type());
  table.value.index_copy_(0, rows, rounded);
  if (table.remainder.defined()) {
    table.remainder.index_copy_(0, rows, kernels::remainder_of(value, rounded));
  }
}

}  // namespace

void update_rows(const Operands& table, const at::Tensor& rows, const at::Tensor& gaps) {
  if (!table.value.is_cpu() || !suits_kernels(table.value) || !table.value.is_contiguous()) {
    update_rows_portably(table, rows, gaps);
    return;
  }
  with_value_type(table.value.scalar_type(), [&](auto value) {
    with_flag(table.gap.defined(), [&](auto averages) {
      update_rows_on_host<decltype(value), decltype(averages)::value>(table, rows.contiguous(),
                                                                      gaps);
    });
  });
}

}  // namespace cacute::detail

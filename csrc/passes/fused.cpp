#include "passes/fused.h"

#include <ATen/ops/zeros.h>
#include <c10/util/FunctionRef.h>

#include <type_traits>
#include <utility>

#include "launchers/host_loop.h"
#include "libtorch/tensor_internals.h"
#include "passes/binding.h"

namespace cacute::detail {
namespace {

kernels::SampleMap map_of(const SampleRun& run) {
  return {run.first_entry,
          run.entry_stride,
          run.first_place,
          run.place_stride,
          memory_of<kernels::Index>(run.entries),
          memory_of<kernels::Index>(run.places)};
}

// Out of line, since it is the same for all of the many operations.
C10_NOINLINE void run_table(const OperationType& type, const Batch& batch, Grid* grid, Sums& sums,
                            c10::function_ref<void(const Operands&, Table&)> add_row) {
  Table table{type, {}, {}};
  table.operations.reserve(batch.indices.size() * type.bytes);
  table.counts.reserve(batch.indices.size());
  for (const std::size_t i : batch.indices) {
    add_row(batch.all[i], table);
  }
  at::Tensor rows;
  if (grid != nullptr) {
    rows = run_on_grid(*grid, batch.first().value.device(), table);
  } else {
    if (type.sums > 0) {
      rows = at::zeros({static_cast<std::int64_t>(table.counts.size()), type.sums}, at::kDouble);
    }
    run_on_host(table, memory_of<double>(rows));
  }
  if (rows.defined()) {
    sums.add(std::move(rows), batch.indices);
  }
}

/// The passes over a batch with values of type T, and gradients of type G.
template <typename T, typename G>
class FusedPasses {
 public:
  FusedPasses(const Batch& batch, Grid* grid, Sums& sums)
      : batch_(batch), grid_(grid), sums_(sums) {}

  void run(Pass pass) {
    const Operands& first = batch_.first();
    const bool averages = first.gap.defined();
    switch (pass) {
      case Pass::SumSquares:
        return with_flag(first.terms.l2 != 0, [&](auto has_l2) {
          with_flag(first.gradient_scale.defined(), [&](auto unscales) {
            launch(sum_squares<decltype(has_l2)::value, decltype(unscales)::value>);
          });
        });
      case Pass::SumSample:
        return averages ? launch(sum_sample<true>) : launch(sum_sample<false>);
      case Pass::AdamUpdate:
        return averages ? launch(adam_update<true>) : launch(adam_update<false>);
      case Pass::Pack:
        return launch(pack);
      case Pass::Unpack:
        return launch(unpack);
      case Pass::Blend:
        return launch(blend);
      case Pass::AdamSteps:
        return launch(adam_steps);
      case Pass::Descend:
        return averages ? launch(descend<true>) : launch(descend<false>);
      case Pass::SgdUpdate:
        return launch(sgd_update);
      case Pass::MomentumUpdate:
        return launch(momentum_update);
      case Pass::SwitchPoint:
        return launch(on_points<kernels::SwitchPoint<T>>);
      case Pass::CountPoints:
        return launch(on_points<kernels::CountPoints<T>>);
      case Pass::TakeGap:
        return launch(on_points<kernels::TakeGap<T>>);
    }
  }

 private:
  using W = kernels::Wide<T>;

  template <typename Op>
  void launch(Op (*bind)(const Operands&)) {
    run_table(kTypeOf<Op>, batch_, grid_, sums_, [bind](const Operands& one, Table& table) {
      const Op op = bind(one);
      table.add(&op, op.count);
    });
  }

  /// So that autograd refuses a graph that saved the old numbers, as it does after any `add_`.
  static kernels::Index written(const at::Tensor& tensor) {
    bump_version(tensor);
    return tensor.numel();
  }

  template <bool kHasL2, bool kUnscales>
  static kernels::SumSquares<T, G, kHasL2, kUnscales> sum_squares(const Operands& one) {
    return {{kUnscales ? written(one.gradient) : one.gradient.numel()},
            memory_of<G>(one.gradient),
            memory_of<T>(one.value),
            terms_of<W>(one),
            memory_of<float>(one.gradient_scale),
            1};
  }

  template <bool kAverages>
  static kernels::SumSample<T, G, kAverages> sum_sample(const Operands& one) {
    return {{one.sample.count},
            map_of(one.sample),
            values_of<T>(one),
            memory_of<G>(one.gradient),
            one.gradient_is_sample,
            terms_of<W>(one),
            memory_of<W>(one.start_sample),
            gaps_of<W>(one)};
  }

  template <bool kAverages>
  static kernels::AdamUpdate<T, G, kAverages> adam_update(const Operands& one) {
    return {{written(one.value)},
            memory_of<G>(one.gradient),
            terms_of<W>(one),
            moments_of<W>(one),
            descent_of<T, kAverages>(one)};
  }

  template <typename Work>
  static kernels::Walking<Work> walking(const Operands& one, const Work& work) {
    const Window window = one.window ? *one.window : Window(one.value.numel());
    return {{window.count()}, window.walk_over(one.value, one.packed), work};
  }

  static kernels::Walking<kernels::Pack<G>> pack(const Operands& one) {
    return walking(one, kernels::Pack<G>{memory_of<G>(one.gradient), memory_of<W>(one.packed),
                                         static_cast<W>(one.packing.scale), one.form});
  }

  static kernels::Walking<kernels::Pack<W>> unpack(const Operands& one) {
    auto op = walking(one, kernels::Pack<W>{memory_of<W>(one.packed), memory_of<W>(one.value), 1,
                                            kernels::Form::Itself});
    std::swap(op.walk.first.own, op.walk.first.packed);
    for (kernels::Place& stride : op.walk.strides) {
      std::swap(stride.own, stride.packed);
    }
    return op;
  }

  static kernels::Walking<kernels::Blend<W>> blend(const Operands& one) {
    return walking(one, kernels::Blend<W>{memory_of<W>(one.value), memory_of<W>(one.packed),
                                          rounded_to<W>(one.packing)});
  }

  static kernels::Walking<kernels::AdamSteps<W>> adam_steps(const Operands& one) {
    return walking(one, kernels::AdamSteps<W>{memory_of<W>(one.packed), moments_of<W>(one),
                                              rounded_to<W>(one.packing)});
  }

  template <bool kAverages>
  static kernels::Walking<kernels::Descend<T, G, kAverages>> descend(const Operands& one) {
    written(one.value);
    return walking(
        one, kernels::Descend<T, G, kAverages>{memory_of<W>(one.packed), memory_of<G>(one.gradient),
                                               descent_of<T, kAverages>(one)});
  }

  static kernels::SgdUpdate<T, G> sgd_update(const Operands& one) {
    return {{written(one.value)}, memory_of<G>(one.gradient),       terms_of<W>(one),
            values_of<T>(one),    memory_of<double>(one.step_size), 0};
  }

  static kernels::MomentumUpdate<T, G> momentum_update(const Operands& one) {
    return {{written(one.value)},
            memory_of<G>(one.gradient),
            terms_of<W>(one),
            values_of<T>(one),
            memory_of<W>(one.mean),
            memory_of<double>(one.momentum),
            {}};
  }

  template <typename Op>
  static Op on_points(const Operands& one) {
    const kernels::Index count = Op::kSums == 0 ? written(one.value) : one.value.numel();
    return {{{count}, values_of<T>(one), gaps_of<W>(one), one.holds_average}};
  }

  const Batch& batch_;
  Grid* grid_;
  Sums& sums_;
};

}  // namespace

void run_fused(Pass pass, const Batch& batch, Grid* grid, Sums& sums) {
  const Operands& first = batch.first();
  const bool has_wide_gradient =
      first.gradient.defined() && first.gradient.dtype() != first.value.dtype();
  with_value_type(first.value.scalar_type(), [&](auto value) {
    using T = decltype(value);
    with_flag(has_wide_gradient, [&](auto is_wide) {
      using G = std::conditional_t<decltype(is_wide)::value, kernels::Wide<T>, T>;
      FusedPasses<T, G>(batch, grid, sums).run(pass);
    });
  });
}

}  // namespace cacute::detail

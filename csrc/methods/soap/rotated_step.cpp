#include "methods/soap/rotated_step.h"

#include <map>
#include <utility>

#include "libtorch/operators.h"
#include "methods/soap/waves.h"

namespace cacute::detail {
namespace {

/// The share that the statistics keep at each observation.
constexpr double kStatisticsMemory = 0.8;
/// Relative to a side's mean variance. Rows or columns with less are all weighed alike.
constexpr double kLeastVariance = 0.01;

/// Weighs down the rows and the columns whose variance is high, so that a few of them do not decide
/// the other side's basis (KL-Shampoo: Lin and others, arXiv:2509.03378).
void weigh_observed(std::vector<Sheet>& sheets) {
  std::map<std::int64_t, std::vector<std::pair<Sheet*, SideIndex>>> by_length;
  std::int64_t total = 0;
  for (const SideIndex side : kBothSides) {
    for (Sheet& sheet : sheets) {
      if (sheet.matrix.duties().observes) {
        const std::int64_t length = sheet.matrix.side(side).padded_length();
        by_length[length].emplace_back(&sheet, side);
        total += length;
      }
    }
  }
  if (total == 0) {
    return;
  }
  const at::Tensor weights = at::empty({total}, sheets[0].matrix.options());
  std::vector<Operands> diagonals;
  Tensors tables;
  std::int64_t first = 0;
  for (const auto& [length, sides] : by_length) {
    tables.push_back(
        weights.as_strided({static_cast<std::int64_t>(sides.size()), length}, {length, 1}, first));
    for (const auto& [sheet, which] : sides) {
      const Matrix& matrix = sheet->matrix;
      const std::int64_t size = matrix.side(which).size;
      const Blocks own = matrix.part_of(matrix.stack->statistics)[which];
      const Window diagonal({own.first_entry, first},
                            {{{length / size, {size * size, size}}, {size, {size + 1, 1}}}});
      diagonals.push_back(copying(own.memory, weights, diagonal, kernels::Form::Positive));
      sheet->weights[which] = {weights, std::exchange(first, first + length)};
    }
  }
  run(Pass::Pack, diagonals);
  for (const at::Tensor& variances : tables) {
    variances.div_(variances.mean(1, /*keepdim=*/true));
  }
  weights.div_(kLeastVariance).add_(1).reciprocal_();
}

Operands moments_in(const Sheet& sheet) {
  const Operands& all = sheet.matrix.stack->operands;
  Operands own;
  own.value = own.mean = all.mean;
  own.mean_square = all.mean_square;
  own.adam = all.adam;
  own.adam.weight = 1;
  own.packing = all.packing;
  return own;
}

Operands descent_in(const Sheet& sheet) {
  const Operands& all = sheet.matrix.stack->operands;
  return all.packed.defined() ? Operands() : all;
}

Operands steps_in(const Sheet& sheet) {
  Operands own;
  own.value = sheet.matrix.stack->operands.packed;
  return own;
}

}  // namespace

void take_rotated_steps(const std::vector<Stack>& stacks) {
  for (const std::vector<Matrix>& matrices : matrices_by_kind(stacks)) {
    std::vector<Sheet> sheets;
    sheets.reserve(matrices.size());
    for (const Matrix& matrix : matrices) {
      const Operands& own = matrix.stack->operands;
      sheets.push_back({matrix, &own.gradient, own.terms.sign * own.adam.weight,
                        matrix.part_of(matrix.stack->bases)});
    }
    weigh_observed(sheets);
    for_each_wave(sheets, wave_entries(matrices[0].options().device()), [](const Wave& wave) {
      wave.pack();
      wave.rotate(Turn::Forward);
      wave.observe(kStatisticsMemory);
      wave.run(Pass::AdamSteps, moments_in);
      wave.rotate(Turn::Back);
      wave.run(Pass::Descend, descent_in);
      wave.run(Pass::Unpack, steps_in);
    });
  }
}

}  // namespace cacute::detail

#include "methods/soap/refresh.h"

#include <algorithm>
#include <map>
#include <utility>

#include "libtorch/operators.h"
#include "methods/soap/power_iteration.h"
#include "methods/soap/waves.h"

namespace cacute::detail {
namespace {

/// The most entries of the blocks that are refreshed together, unless one matrix has more. They
/// need about ten temporaries of that size.
constexpr std::int64_t kEntriesRefreshedTogether = std::int64_t{1} << 23;

/// Rotates the moments of each matrix by its factor.
void carry_moments(const std::vector<Matrix>& matrices, const std::vector<Factor>& factors,
                   Turn turn) {
  std::vector<Sheet> sheets;
  sheets.reserve(2 * matrices.size());
  for (std::size_t i = 0; i < matrices.size(); ++i) {
    sheets.push_back({matrices[i], &matrices[i].stack->operands.mean, 1, factors[i]});
  }
  for (std::size_t i = 0; i < matrices.size(); ++i) {
    // The variances of a sum add up, each by the square of its weight. Left behind, they would no
    // longer bound the means, and a step could be of any length.
    sheets.push_back({matrices[i], &matrices[i].stack->operands.mean_square, 1, factors[i],
                      kernels::Form::Square});
  }
  for_each_wave(sheets, wave_entries(matrices[0].options().device()), [&](const Wave& wave) {
    wave.pack();
    wave.rotate(turn);
    wave.run(Pass::Unpack, [](const Sheet& sheet) {
      Operands own;
      own.value = *sheet.entries;
      return own;
    });
  });
}

/// The blocks of one size, from any matrices and sides.
struct EqualBlocks {
  struct Member {
    std::size_t matrix;
    SideIndex side;
    std::int64_t first_entry;
  };

  std::vector<Member> members;
  std::int64_t entries = 0;
  at::Tensor bases;
  at::Tensor statistics;
};
using BlocksBySize = std::map<std::int64_t, EqualBlocks>;

std::vector<Operands> copies_of(const BlocksBySize& all, const std::vector<Matrix>& matrices) {
  std::vector<Operands> copies;
  for (const auto& [size, blocks] : all) {
    for (const bool is_bases : {true, false}) {
      for (const EqualBlocks::Member& member : blocks.members) {
        const Matrix& matrix = matrices[member.matrix];
        const Blocks own =
            matrix.part_of(is_bases ? matrix.stack->bases : matrix.stack->statistics)[member.side];
        const Window window({own.first_entry, member.first_entry},
                            {{{matrix.side(member.side).factor_entries()}}});
        copies.push_back(copying(own.memory, is_bases ? blocks.bases : blocks.statistics, window));
      }
    }
  }
  return copies;
}

/// No state is written before all memory is taken, so a full device leaves it consistent.
void refresh_together(const std::vector<Matrix>& matrices) {
  BlocksBySize all;
  for (const SideIndex side : kBothSides) {
    for (std::size_t i = 0; i < matrices.size(); ++i) {
      EqualBlocks& blocks = all[matrices[i].side(side).size];
      blocks.members.push_back({i, side, blocks.entries});
      blocks.entries += matrices[i].side(side).factor_entries();
    }
  }
  for (auto& [size, blocks] : all) {
    blocks.bases = at::empty({blocks.entries / (size * size), size, size}, matrices[0].options());
    blocks.statistics = at::empty_like(blocks.bases);
  }
  run(Pass::Pack, copies_of(all, matrices));

  std::vector<Factor> changes(matrices.size());
  for (auto& [size, blocks] : all) {
    const at::Tensor next = refreshed(blocks.bases, blocks.statistics).contiguous();
    const at::Tensor change = without_dust(blocks.bases.mT().bmm(next));
    blocks.bases = next;
    // Statistics that are not finite start again from zero.
    blocks.statistics = change.mT().bmm(blocks.statistics).bmm(change).nan_to_num_(0.0, 0.0, 0.0);
    for (const EqualBlocks::Member& member : blocks.members) {
      changes[member.matrix][member.side] = {change, member.first_entry};
    }
  }
  carry_moments(matrices, changes, Turn::Forward);
  run(Pass::Unpack, copies_of(all, matrices));
}

}  // namespace

void refresh_due_bases(const std::vector<Stack>& stacks) {
  const at::NoTF32Guard exact_products;
  for (const std::vector<Matrix>& matrices : matrices_by_kind(stacks)) {
    const std::int64_t room =
        std::min(wave_entries(matrices[0].options().device()), kEntriesRefreshedTogether);
    std::vector<Matrix> due;
    std::int64_t taken = 0;
    for (const Matrix& matrix : matrices) {
      if (!matrix.duties().refreshes) {
        continue;
      }
      const std::int64_t needed =
          matrix.stack->shape.factor_entries() / matrix.stack->shape.matrices;
      if (taken > 0 && taken + needed > room) {
        refresh_together(std::exchange(due, {}));
        taken = 0;
      }
      due.push_back(matrix);
      taken += needed;
    }
    if (!due.empty()) {
      refresh_together(due);
    }
  }
}

void leave_bases(const std::vector<Stack>& stacks) {
  const at::NoTF32Guard exact_products;
  for (const std::vector<Matrix>& matrices : matrices_by_kind(stacks)) {
    std::vector<Factor> bases;
    bases.reserve(matrices.size());
    for (const Matrix& matrix : matrices) {
      bases.push_back(matrix.part_of(matrix.stack->bases));
    }
    carry_moments(matrices, bases, Turn::Back);
  }
}

}  // namespace cacute::detail

#include "methods/soap/waves.h"

#include "support/suites.h"

namespace cacute::testing {
namespace {

using detail::BlockedShape;
using detail::kColumnSide;
using detail::kRowSide;

/// The block-diagonal matrix of one matrix's side, without the padding.
Tensor dense_side(const Tensor& factor, const BlockedShape& shape, detail::SideIndex which,
                  std::int64_t matrix) {
  const detail::Side& side = shape.sides[which];
  const Tensor blocks =
      factor.cpu().narrow(0, shape.first_factor_entry(which, matrix), side.factor_entries());
  return torch::block_diag(blocks.view({-1, side.size, side.size}).unbind())
      .slice(0, 0, side.length)
      .slice(1, 0, side.length);
}

/// A random stack in the layout of `model`, with what it had before any wave.
struct TestStack {
  TestStack(const Tensor& model, std::int64_t row_block, std::int64_t column_block,
            torch::Device device) {
    const auto on_device = [&](const Tensor& values) {
      return torch::empty_like(values, device).copy_(values);
    };
    const BlockedShape shape = BlockedShape::with_blocks(model.sizes(), row_block, column_block);
    stack.shape = shape;
    stack.layout = detail::MatrixLayout::of(model, shape).value();
    entries = torch::randn_like(model);
    stack.operands.mean = on_device(entries);
    // A basis keeps the padding apart from the entries.
    Tensors sides;
    for (const detail::Side& side : shape.sides) {
      const Tensor is_real =
          torch::arange(side.padded_length()).lt(side.length).view({-1, side.size, 1});
      const Tensor blocks =
          torch::randn({shape.matrices, side.blocks, side.size, side.size}, torch::kDouble);
      sides.push_back((blocks * is_real * is_real.mT()).flatten());
    }
    bases = torch::cat(sides);
    statistics = torch::randn_like(bases);
    stack.bases = detail::factor_in(on_device(bases), shape);
    stack.statistics = detail::factor_in(on_device(statistics), shape);
    weights = torch::rand({2, 1 + model.numel()}, torch::kDouble);
    for (const detail::SideIndex side : detail::kBothSides) {
      packed_weights[side] = {on_device(weights[side]), 0};
    }
  }

  void expect_dense_results(detail::Turn turn, bool observes) const {
    const BlockedShape& shape = stack.shape;
    const std::int64_t rows = shape.sides[kRowSide].length;
    const std::int64_t columns = shape.sides[kColumnSide].length;
    const Tensor before = entries.reshape({-1, rows, columns});
    const Tensor after = stack.operands.mean.cpu().reshape({-1, rows, columns});
    for (std::int64_t m = 0; m < shape.matrices; ++m) {
      const Tensor left = dense_side(bases, shape, kRowSide, m);
      const Tensor right = dense_side(bases, shape, kColumnSide, m);
      const Tensor turned = turn == detail::Turn::Forward ? left.t().mm(before[m]).mm(right) * -2
                                                          : left.mm(before[m]).mm(right.t()) * -2;
      ASSERT_TRUE(torch::allclose(after[m], turned)) << entries.sizes();
      const std::array grams{(turned * weights[kColumnSide].slice(0, 0, columns)).mm(turned.t()),
                             (turned.t() * weights[kRowSide].slice(0, 0, rows)).mm(turned)};
      for (const detail::SideIndex side : detail::kBothSides) {
        const Tensor last = dense_side(statistics, shape, side, m);
        ASSERT_TRUE(
            torch::allclose(dense_side(stack.statistics[side].memory, shape, side, m),
                            observes ? 0.75 * last + 0.25 * grams[side] * last.ne(0) : last))
            << entries.sizes();
      }
    }
  }

  using Tensors = std::vector<Tensor>;
  detail::Stack stack;
  Tensor entries;
  Tensor bases;
  Tensor statistics;
  Tensor weights;
  detail::Factor packed_weights;
};

TEST_P(Soap, WavesOfAnySizeGiveWhatDenseMatricesGiveInAnyLayout) {
  const auto from = [](std::int64_t least, std::int64_t most) {
    return torch::randint(least, most + 1, {}).item<std::int64_t>();
  };
  const auto empty = [](at::IntArrayRef shape) { return torch::empty(shape, torch::kDouble); };
  for (int trial = 0; trial < 16; ++trial) {
    const std::int64_t rows = from(2, 20);
    const std::int64_t columns = from(17, 27);
    const std::array<std::int64_t, 2> blocks{from(1, 9), from(1, 9)};
    std::vector<TestStack> all;
    for (const Tensor& model :
         {empty({rows, columns}), empty({columns, rows}).t(), empty({2, 1, 2, rows, columns}),
          empty({rows, columns - 1, 1}), empty({rows, columns}),
          empty({rows, 3, 2, 3}).contiguous(torch::MemoryFormat::ChannelsLast)}) {
      all.emplace_back(model, blocks[0], blocks[1], device());
    }
    const auto observes = [&](std::size_t i) { return (trial + i) % 3 != 0; };
    std::vector<detail::Sheet> sheets;
    for (std::size_t i = 0; i < all.size(); ++i) {
      const detail::Stack& stack = all[i].stack;
      for (std::int64_t m = 0; m < stack.shape.matrices; ++m) {
        const detail::Matrix matrix{&stack, m};
        sheets.push_back({matrix, &stack.operands.mean, -2, matrix.part_of(stack.bases)});
        sheets.back().weights = observes(i) ? all[i].packed_weights : detail::Factor();
      }
    }
    const detail::Turn turn = trial % 2 == 0 ? detail::Turn::Forward : detail::Turn::Back;
    const std::int64_t room = std::array{400, 2000, 100000}.at(trial % 3);
    for_each_wave(sheets, room, [&](const detail::Wave& wave) {
      wave.pack();
      wave.rotate(turn);
      wave.observe(0.75);
      wave.run(detail::Pass::Unpack, [](const detail::Sheet& sheet) {
        detail::Operands own;
        own.value = *sheet.entries;
        return own;
      });
    });
    for (std::size_t i = 0; i < all.size(); ++i) {
      all[i].expect_dense_results(turn, observes(i));
    }
  }
}

TEST(Window, ItsWalkDividesExactlyUpToTheLastEntry) {
  for (const std::int64_t line : {1, 2, 3, 7, 641, 65537, 1 << 20, 715827882}) {
    const std::int64_t lines = INT32_MAX / line;
    const Tensor all = torch::empty({1}).expand({INT32_MAX});
    const detail::Window window({0, 0}, {{{lines, {line, 1}}, {line, {1, lines}}}});
    const kernels::Walk walk = window.walk_over(all, all);
    for (const std::int64_t i : {line - 1, line, (lines - 1) * line - 1, lines * line - 1}) {
      EXPECT_EQ(walk.at(i).own, i) << line;
      EXPECT_EQ(walk.at(i).packed, i / line + i % line * lines) << line;
    }
  }
}

}  // namespace
}  // namespace cacute::testing

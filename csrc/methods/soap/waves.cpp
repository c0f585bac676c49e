#include "methods/soap/waves.h"

#include <ATen/Parallel.h>

#include <algorithm>
#include <cmath>
#include <tuple>
#include <utility>

#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

using Panel = Wave::Panel;
using Bundle = Wave::Bundle;

/// On the host a wave should stay in the cache. On a device it should need few launches.
constexpr std::int64_t kEntriesForEachThread = std::int64_t{1} << 18;
constexpr std::int64_t kEntriesOnDevice = std::int64_t{1} << 26;
/// cuBLAS picks its fastest kernels for aligned matrices.
constexpr std::int64_t kAlignedEntries = 64;

std::int64_t room_for(const Matrix& matrix, std::array<std::int64_t, 2> blocks) {
  const std::int64_t rows = blocks[kRowSide] * matrix.side(kRowSide).size;
  const std::int64_t columns = blocks[kColumnSide] * matrix.side(kColumnSide).size;
  return rows * (columns + matrix.side(kRowSide).size) + columns * matrix.side(kColumnSide).size;
}

/// The blocks of a matrix's largest panel. A square one needs the fewest bases.
std::array<std::int64_t, 2> panel_blocks(const Matrix& matrix, std::int64_t room) {
  const auto& [rows, columns] = matrix.stack->shape.sides;
  // A part of the columns would be no window, if they come in runs.
  const bool may_cut_columns = matrix.stack->layout.columns_in_run == columns.length;
  std::array<std::int64_t, 2> blocks{rows.blocks, columns.blocks};
  for (std::array<std::int64_t, 2> parts{1, 1}; room_for(matrix, blocks) > room;) {
    const bool is_wide = blocks[kColumnSide] * columns.size > blocks[kRowSide] * rows.size;
    const bool cuts_columns =
        may_cut_columns && blocks[kColumnSide] > 1 && (is_wide || blocks[kRowSide] == 1);
    const SideIndex side = cuts_columns ? kColumnSide : kRowSide;
    if (blocks[side] == 1) {
      break;
    }
    blocks[side] = divided_up(matrix.side(side).blocks, ++parts[side]);
  }
  return blocks;
}

auto bundle_key(const Panel& panel) {
  const Sheet& sheet = *panel.sheet;
  return std::tuple(sheet.weights[kRowSide].memory.defined(), sheet.matrix.side(kRowSide).size,
                    sheet.matrix.side(kColumnSide).size, panel.blocks);
}

/// The panels of one matrix add to the same statistics, so each has a wave of its own.
std::vector<std::vector<Bundle>> bundles_by_wave(const std::vector<Sheet>& sheets,
                                                 std::int64_t room) {
  std::vector<std::vector<Bundle>> waves;
  std::vector<Panel> wholes;
  for (const Sheet& sheet : sheets) {
    const auto& [rows, columns] = sheet.matrix.stack->shape.sides;
    const auto [height, width] = panel_blocks(sheet.matrix, room);
    if (height == rows.blocks && width == columns.blocks) {
      wholes.push_back({&sheet, {0, 0}, {height, width}});
      continue;
    }
    for (std::int64_t i = 0; i < rows.blocks; i += height) {
      for (std::int64_t j = 0; j < columns.blocks; j += width) {
        waves.emplace_back().emplace_back().panels.push_back(
            {&sheet,
             {i, j},
             {std::min(height, rows.blocks - i), std::min(width, columns.blocks - j)}});
      }
    }
  }
  std::stable_sort(wholes.begin(), wholes.end(),
                   [](const Panel& a, const Panel& b) { return bundle_key(a) < bundle_key(b); });
  std::int64_t left = 0;
  for (const Panel& panel : wholes) {
    const std::int64_t needed = room_for(panel.sheet->matrix, panel.blocks);
    if (needed > left) {
      waves.emplace_back();
      left = room;
    }
    left -= needed;
    std::vector<Bundle>& wave = waves.back();
    if (wave.empty() || bundle_key(wave.back().panels[0]) != bundle_key(panel)) {
      wave.emplace_back();
    }
    wave.back().panels.push_back(panel);
  }
  return waves;
}

/// Gives the bundles their places, and returns buffers that suit every wave.
Wave::Buffers buffers_for(std::vector<std::vector<Bundle>>& waves,
                          const at::TensorOptions& options) {
  const auto take = [](std::int64_t& used, std::int64_t entries) {
    return std::exchange(used, used + divided_up(entries, kAlignedEntries) * kAlignedEntries);
  };
  std::int64_t most_tiles = 0;
  std::int64_t most_spare = 0;
  std::int64_t most_factors = 0;
  std::int64_t most_grams = 0;
  for (std::vector<Bundle>& wave : waves) {
    std::int64_t tiles = 0;
    std::int64_t factors = 0;
    for (Bundle& bundle : wave) {
      bundle.first_tile = take(tiles, bundle.height() * bundle.width());
      most_spare = std::max(most_spare, bundle.height() * bundle.width());
      for (const SideIndex side : kBothSides) {
        const std::int64_t length = bundle.count() * bundle.blocks(side) * bundle.side(side).size;
        bundle.first_basis[side] = take(factors, length * bundle.side(side).size);
        bundle.first_weight[side] = take(factors, bundle.observes() ? length : 0);
      }
      most_grams = std::max(most_grams, bundle.observes() ? factors : 0);
    }
    most_tiles = std::max(most_tiles, tiles);
    most_factors = std::max(most_factors, factors);
  }
  return {at::empty({most_tiles}, options), at::empty({most_spare}, options),
          at::empty({most_factors}, options), at::empty({most_grams}, options)};
}

/// The rows or the columns of a panel, without the padding.
std::int64_t length_of(const Panel& panel, SideIndex which) {
  const Side& side = panel.sheet->matrix.side(which);
  return std::min(panel.blocks[which] * side.size,
                  side.length - panel.first_block[which] * side.size);
}

bool is_padded(const Bundle& bundle) {
  return std::any_of(bundle.panels.begin(), bundle.panels.end(), [&](const Panel& panel) {
    return length_of(panel, kRowSide) * length_of(panel, kColumnSide) * bundle.count() <
           bundle.height() * bundle.width();
  });
}

/// A panel's entries in its whole blocks of rows, or in the rest of its rows.
Window tile_window(const Bundle& bundle, std::int64_t index, bool is_rest) {
  const Panel& panel = bundle.panels[index];
  const Matrix& matrix = panel.sheet->matrix;
  const MatrixLayout& layout = matrix.stack->layout;
  const std::int64_t size = bundle.side(kRowSide).size;
  const std::int64_t rows = length_of(panel, kRowSide);
  const std::int64_t columns = length_of(panel, kColumnSide);
  const std::int64_t run = std::min(columns, layout.columns_in_run);
  const std::int64_t skipped = is_rest ? rows / size : 0;
  const std::int64_t first_row = (panel.first_block[kRowSide] + skipped) * size;
  const std::int64_t first_column = panel.first_block[kColumnSide] * bundle.side(kColumnSide).size;
  const std::int64_t width = bundle.width();
  return {{matrix.index * layout.matrix_stride + first_row * layout.row_stride +
               first_column * layout.column_stride,
           bundle.first_tile + skipped * width + index * (width / bundle.count())},
          {{{is_rest ? 1 : rows / size, {size * layout.row_stride, width}},
            {is_rest ? rows % size : size, {layout.row_stride, bundle.blocks(kRowSide) * width}},
            {columns / run, {layout.run_stride, run}},
            {run, {layout.column_stride, 1}}}}};
}

/// The blocks of a panel's side, in the order of the bundle's strips.
Window factor_window(const Bundle& bundle, std::int64_t index, SideIndex side, const Blocks& own) {
  const std::int64_t block = bundle.side(side).size * bundle.side(side).size;
  const std::int64_t blocks = bundle.blocks(side);
  const bool is_rows = side == kRowSide;
  return {{own.first_entry + bundle.panels[index].first_block[side] * block,
           bundle.first_basis[side] + index * (is_rows ? 1 : blocks) * block},
          {{{blocks, {block, (is_rows ? bundle.count() : 1) * block}}, {block}}}};
}

/// The weights of a panel's side, in the order of the bundle's rows or columns.
Window weight_window(const Bundle& bundle, std::int64_t index, SideIndex side, const Blocks& own) {
  const std::int64_t size = bundle.side(side).size;
  const std::int64_t blocks = bundle.blocks(side);
  const std::int64_t first = own.first_entry + bundle.panels[index].first_block[side] * size;
  if (side == kColumnSide) {
    return {{first, bundle.first_weight[side] + index * blocks * size}, {{{blocks * size}}}};
  }
  return {{first, bundle.first_weight[side] + index},
          {{{blocks, {size, bundle.count()}}, {size, {1, blocks * bundle.count()}}}}};
}

/// As [strips, the rows or columns of a block, the other side].
at::Tensor strips_in(const at::Tensor& buffer, std::int64_t first, const Bundle& bundle,
                     SideIndex side) {
  const std::int64_t width = bundle.width();
  const std::int64_t own_width = width / bundle.count();
  const std::int64_t strips = bundle.count() * bundle.blocks(side);
  const std::int64_t size = bundle.side(side).size;
  return side == kRowSide
             ? buffer.as_strided({strips, size, own_width},
                                 {own_width, bundle.blocks(kRowSide) * width, 1}, first)
             : buffer.as_strided({strips, size, bundle.height()}, {size, 1, width}, first);
}

at::Tensor blocks_in(const at::Tensor& buffer, const Bundle& bundle, SideIndex side,
                     bool is_transposed) {
  const std::int64_t size = bundle.side(side).size;
  return buffer.as_strided({bundle.count() * bundle.blocks(side), size, size},
                           {size * size, is_transposed ? 1 : size, is_transposed ? size : 1},
                           bundle.first_basis[side]);
}

void multiply_into(at::Tensor product, const at::Tensor& left, const at::Tensor& right) {
  at::bmm_out(product, left, right);
}

}  // namespace

std::int64_t wave_entries(at::Device device) {
  return device.is_cpu() ? std::min(kEntriesForEachThread * at::get_num_threads(), kEntriesOnDevice)
                         : kEntriesOnDevice;
}

void Wave::pack() const {
  std::vector<Operands> copies;
  for (const Bundle& bundle : bundles_) {
    if (is_padded(bundle)) {
      buffers_.tiles.narrow(0, bundle.first_tile, bundle.height() * bundle.width()).zero_();
    }
    for (const bool is_rest : {false, true}) {
      for (std::int64_t i = 0; i < bundle.count(); ++i) {
        const Sheet& sheet = *bundle.panels[i].sheet;
        if (const Window window = tile_window(bundle, i, is_rest); window.count() > 0) {
          copies.push_back(copying(*sheet.entries, buffers_.tiles, window));
          copies.back().packing.scale = sheet.scale;
        }
      }
    }
    for (const SideIndex side : kBothSides) {
      for (std::int64_t i = 0; i < bundle.count(); ++i) {
        const Sheet& sheet = *bundle.panels[i].sheet;
        const Blocks& bases = sheet.bases[side];
        copies.push_back(copying(bases.memory, buffers_.factors,
                                 factor_window(bundle, i, side, bases), sheet.form_of_bases));
      }
      for (std::int64_t i = 0; bundle.observes() && i < bundle.count(); ++i) {
        const Blocks& weights = bundle.panels[i].sheet->weights[side];
        copies.push_back(
            copying(weights.memory, buffers_.factors, weight_window(bundle, i, side, weights)));
      }
    }
  }
  detail::run(Pass::Pack, copies);
}

void Wave::rotate(Turn turn) const {
  for (const Bundle& bundle : bundles_) {
    const auto bases_of = [&](SideIndex side) {
      return blocks_in(buffers_.factors, bundle, side, /*is_transposed=*/turn == Turn::Forward);
    };
    multiply_into(strips_in(buffers_.spare, 0, bundle, kRowSide), bases_of(kRowSide),
                  strips_in(buffers_.tiles, bundle.first_tile, bundle, kRowSide));
    multiply_into(strips_in(buffers_.tiles, bundle.first_tile, bundle, kColumnSide),
                  bases_of(kColumnSide), strips_in(buffers_.spare, 0, bundle, kColumnSide));
  }
}

void Wave::observe(double memory) const {
  std::vector<Operands> blends;
  for (const Bundle& bundle : bundles_) {
    if (!bundle.observes()) {
      continue;
    }
    const std::array<std::int64_t, 3> sizes{bundle.height(), bundle.count(),
                                            bundle.width() / bundle.count()};
    const std::array<std::int64_t, 3> strides{bundle.width(), sizes[2], 1};
    const at::Tensor tiles = buffers_.tiles.as_strided(sizes, strides, bundle.first_tile);
    at::Tensor weighted = buffers_.spare.as_strided(sizes, strides, 0);
    for (const SideIndex side : kBothSides) {
      const at::Tensor weights =
          side == kRowSide ? buffers_.factors.as_strided({sizes[1], sizes[2]}, {sizes[2], 1},
                                                         bundle.first_weight[kColumnSide])
                           : buffers_.factors.as_strided({sizes[0], sizes[1], 1}, {sizes[1], 1, 1},
                                                         bundle.first_weight[kRowSide]);
      at::mul_out(weighted, tiles, weights);
      multiply_into(blocks_in(buffers_.grams, bundle, side, /*is_transposed=*/false),
                    strips_in(buffers_.spare, 0, bundle, side),
                    strips_in(buffers_.tiles, bundle.first_tile, bundle, side).mT());
      for (std::int64_t i = 0; i < bundle.count(); ++i) {
        const Panel& panel = bundle.panels[i];
        const Stack& stack = *panel.sheet->matrix.stack;
        const Blocks own = panel.sheet->matrix.part_of(stack.statistics)[side];
        // An earlier panel has made room for the whole matrix's term.
        const bool is_first = panel.first_block[side == kRowSide ? kColumnSide : kRowSide] == 0;
        blends.push_back(copying(own.memory, buffers_.grams, factor_window(bundle, i, side, own)));
        blends.back().packing = {1 - memory, is_first ? memory : 1, 0,
                                 stack.operands.packing.least_square};
      }
    }
  }
  detail::run(Pass::Blend, blends);
}

void Wave::run(Pass pass, const std::function<Operands(const Sheet&)>& operands_of) const {
  std::vector<Operands> all;
  for (const Bundle& bundle : bundles_) {
    for (const bool is_rest : {false, true}) {
      for (std::int64_t i = 0; i < bundle.count(); ++i) {
        const Window window = tile_window(bundle, i, is_rest);
        if (window.count() == 0) {
          continue;
        }
        if (Operands one = operands_of(*bundle.panels[i].sheet); one.value.defined()) {
          one.packed = buffers_.tiles;
          one.window = window;
          all.push_back(std::move(one));
        }
      }
    }
  }
  detail::run(pass, all);
}

void for_each_wave(const std::vector<Sheet>& sheets, std::int64_t room,
                   const std::function<void(const Wave&)>& work) {
  std::vector<std::vector<Bundle>> waves = bundles_by_wave(sheets, room);
  const Wave::Buffers buffers = buffers_for(waves, sheets.at(0).matrix.options());
  for (const std::vector<Bundle>& bundles : waves) {
    work(Wave(bundles, buffers));
  }
}

}  // namespace cacute::detail

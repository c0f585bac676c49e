#pragma once

// Packs matrices so that a rotation is two batched products for each shape.
//
// A tile is a block of rows by a block of columns, and a panel is a rectangle of tiles: a whole
// matrix, or a part of a large one. Equal panels make a bundle, which a buffer holds in the order
//
//     [row in its block] [block of rows] [panel] [block of columns] [column in its block]
//
// There the panels' strips of rows lie at one stride, and so do their strips of columns. So the
// products of both sides read and write it as it is. A wave is as many bundles as fit the buffers.

#include <ATen/core/Tensor.h>

#include <array>
#include <cstdint>
#include <functional>
#include <vector>

#include "methods/soap/matrices.h"

namespace cacute::detail {

/// The room that suits a device: how many entries, of tiles and of their bases, a wave may have.
std::int64_t wave_entries(at::Device device);

/// A matrix to be rotated.
struct Sheet {
  Matrix matrix;
  /// A tensor of the matrix's stack.
  const at::Tensor* entries = nullptr;
  double scale = 1;
  Factor bases;
  kernels::Form form_of_bases = kernels::Form::Itself;
  /// Defined if its statistics are wanted: a number for each row and column, with the padding.
  Factor weights = {};
};

/// The entries X become PᵀXQ going forward, and PXQᵀ going back.
enum class Turn : std::uint8_t { Forward, Back };

class Wave {
 public:
  struct Panel {
    const Sheet* sheet;
    std::array<std::int64_t, 2> first_block;
    std::array<std::int64_t, 2> blocks;
  };
  struct Bundle {
    const Side& side(SideIndex which) const { return panels[0].sheet->matrix.side(which); }
    std::int64_t blocks(SideIndex which) const { return panels[0].blocks[which]; }
    std::int64_t count() const { return static_cast<std::int64_t>(panels.size()); }
    /// The entries of one row, in all its panels.
    std::int64_t width() const { return count() * blocks(kColumnSide) * side(kColumnSide).size; }
    std::int64_t height() const { return blocks(kRowSide) * side(kRowSide).size; }
    bool observes() const { return panels[0].sheet->weights[kRowSide].memory.defined(); }

    std::vector<Panel> panels;
    /// Its places in the buffers.
    std::int64_t first_tile = 0;
    std::array<std::int64_t, 2> first_basis{};
    std::array<std::int64_t, 2> first_weight{};
  };
  struct Buffers {
    at::Tensor tiles;
    at::Tensor spare;
    /// The bases and the weights.
    at::Tensor factors;
    at::Tensor grams;
  };

  Wave(const std::vector<Bundle>& bundles, const Buffers& buffers)
      : bundles_(bundles), buffers_(buffers) {}

  void pack() const;
  void rotate(Turn turn) const;
  /// For the tiles T of the sheets that have weights, it moves the statistics towards
  /// T·diag(the columns' weights)·Tᵀ and Tᵀ·diag(the rows' weights)·T. They keep this share.
  void observe(double memory) const;
  /// A pass between the tiles and the operands of each sheet. It leaves out those with no value.
  void run(Pass pass, const std::function<Operands(const Sheet&)>& operands_of) const;

 private:
  const std::vector<Bundle>& bundles_;
  const Buffers& buffers_;
};

/// The sheets must have one device and dtype. A wave exceeds the room only if it cannot be cut.
/// All memory is taken before the first call of `work`.
void for_each_wave(const std::vector<Sheet>& sheets, std::int64_t room,
                   const std::function<void(const Wave&)>& work);

}  // namespace cacute::detail

#include "methods/soap/whole_layers.h"

#include <algorithm>
#include <optional>
#include <utility>

#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

/// The matrices of a stack travel in lots of about so many entries, or one by one.
constexpr std::int64_t kEntriesOfLot = std::int64_t{1} << 20;

Stack stack_of(const RotatedLayer& layer, const MatrixLayout& layout) {
  return {layer.shape,
          layout,
          layer.operands,
          factor_in(layer.bases, layer.shape),
          factor_in(layer.statistics, layer.shape),
          layer.schedule};
}

/// The gradient and the moments in the order of their indices, and room for the steps.
Operands made_contiguous(const Operands& own) {
  Operands dense;
  dense.mean = own.mean.contiguous();
  dense.mean_square = own.mean_square.contiguous();
  if (own.gradient.defined()) {
    dense.gradient = own.gradient.contiguous();
    dense.packed = at::empty_like(dense.mean);
  }
  dense.terms = own.terms;
  dense.adam = own.adam;
  dense.packing = own.packing;
  return dense;
}

/// Takes the results of `made_contiguous` back.
void take_back(const std::vector<std::pair<const Operands*, Operands>>& done) {
  std::vector<Operands> descents;
  for (const auto& [own, dense] : done) {
    if (!dense.mean.is_same(own->mean)) {
      own->mean.copy_(dense.mean);
      own->mean_square.copy_(dense.mean_square);
    }
    if (dense.packed.defined()) {
      descents.emplace_back(*own).packed = dense.packed;
    }
  }
  run(Pass::Descend, descents);
}

/// The layers that are split, on their way to the ranks that work on them.
class SplitLayers {
 public:
  SplitLayers(std::vector<const RotatedLayer*> layers, const Exchange& exchange)
      : layers_(std::move(layers)),
        exchange_(exchange),
        dense_(layers_.size()),
        lots_left_(layers_.size()) {
    for (std::size_t i = 0; i < layers_.size(); ++i) {
      const BlockedShape& shape = layers_[i]->shape;
      const std::int64_t each = shape.matrix_entries();
      // A lot is a range of the first dimension.
      const std::int64_t slice =
          std::max<std::int64_t>(shape.matrices / layers_[i]->shard->whole_shape[0], 1);
      const std::int64_t most = slice * std::max<std::int64_t>(kEntriesOfLot / (slice * each), 1);
      for (std::int64_t first = 0; first < shape.matrices; first += most) {
        lots_.push_back(
            {layers_[i]->position, first * each, std::min(most, shape.matrices - first) * each});
        layer_of_lot_.push_back(i);
        ++lots_left_[i];
      }
    }
  }

  void work_in_rounds(const WorkOnStacks& work) {
    for (const Exchange::Round& round : exchange_.plan(lots_)) {
      work_on(round, work);
      std::vector<std::pair<const Operands*, Operands>> done;
      for (const auto& [lot, worker] : round) {
        if (const std::size_t i = layer_of_lot_[lot]; --lots_left_[i] == 0) {
          done.emplace_back(&layers_[i]->operands, std::exchange(dense_[i], {}));
        }
      }
      take_back(done);
    }
  }

 private:
  /// Parcels that go one way, each with the place of its whole in a stack.
  struct Shipment {
    std::vector<Parcel> parcels;
    std::vector<at::Tensor*> wholes;
  };

  void work_on(const Exchange::Round& round, const WorkOnStacks& work) {
    std::vector<Stack> stacks(round.size());
    Shipment out;
    Shipment back;
    for (std::size_t k = 0; k < round.size(); ++k) {
      describe(round[k].first, round[k].second, stacks[k], out, back);
    }
    Tensors wholes = exchange_.collect(out.parcels);
    for (std::size_t k = 0; k < wholes.size(); ++k) {
      *out.wholes[k] = std::move(wholes[k]);
    }
    std::vector<Stack> own;
    for (Stack& stack : stacks) {
      if (stack.operands.gradient.defined()) {
        stack.operands.packed = at::empty_like(stack.operands.mean);
      }
      if (stack.operands.mean.defined()) {
        own.push_back(stack);
      }
    }
    work(own);
    Tensors results(back.wholes.size());
    std::transform(back.wholes.begin(), back.wholes.end(), results.begin(),
                   [](const at::Tensor* whole) { return *whole; });
    exchange_.hand_back(back.parcels, results);
  }

  /// Fills in all of the lot's stack but its tensors, and lists those.
  void describe(std::size_t index, std::int64_t worker, Stack& stack, Shipment& out,
                Shipment& back) {
    const Lot& lot = lots_[index];
    const RotatedLayer& layer = *layers_[layer_of_lot_[index]];
    Operands& dense = dense_[layer_of_lot_[index]];
    if (!dense.mean.defined()) {
      dense = made_contiguous(layer.operands);
    }
    stack.shape = {lot.count / layer.shape.matrix_entries(), layer.shape.sides};
    stack.layout = MatrixLayout::contiguous(stack.shape);
    stack.schedule = layer.schedule;
    stack.first_matrix = lot.first_entry / layer.shape.matrix_entries();
    stack.operands.terms = dense.terms;
    stack.operands.adam = dense.adam;
    stack.operands.packing = dense.packing;

    const auto add = [&](Shipment& to, at::Tensor Operands::*part) {
      if ((dense.*part).defined()) {
        to.parcels.push_back({lot, worker, dense.*part});
        to.wholes.push_back(&(stack.operands.*part));
      }
    };
    add(out, &Operands::gradient);
    add(back, &Operands::packed);
    for (Shipment* way : {&out, &back}) {
      add(*way, &Operands::mean);
      add(*way, &Operands::mean_square);
    }

    const auto add_factor = [&](Shipment& to, const at::Tensor& run, Factor& whole) {
      for (const SideIndex side : kBothSides) {
        const Lot blocks{lot.position, layer.shape.first_factor_entry(side, stack.first_matrix),
                         stack.shape.matrices * stack.shape.sides[side].factor_entries()};
        to.parcels.push_back({blocks, worker, run, layer.shape.factor_entries()});
        to.wholes.push_back(&whole[side].memory);
      }
    };
    Duties any;
    for (std::int64_t i = 0; layer.statistics.defined() && i < stack.shape.matrices; ++i) {
      const Duties own = Matrix{&stack, i}.duties();
      any = {any.observes || own.observes, any.refreshes || own.refreshes};
    }
    add_factor(out, layer.bases, stack.bases);
    if (any.refreshes) {
      add_factor(back, layer.bases, stack.bases);
    }
    if (any.observes || any.refreshes) {
      add_factor(out, layer.statistics, stack.statistics);
      add_factor(back, layer.statistics, stack.statistics);
    }
  }

  std::vector<const RotatedLayer*> layers_;
  const Exchange& exchange_;
  /// By layer.
  std::vector<Operands> dense_;
  std::vector<std::int64_t> lots_left_;
  std::vector<Lot> lots_;
  std::vector<std::size_t> layer_of_lot_;
};

}  // namespace

void work_on_whole(const std::vector<RotatedLayer>& layers, const Sharding* sharding,
                   const WorkOnStacks& work) {
  std::vector<Stack> in_place;
  in_place.reserve(layers.size());
  std::vector<const RotatedLayer*> split;
  for (const RotatedLayer& layer : layers) {
    if (layer.shard != nullptr) {
      split.push_back(&layer);
    } else if (const std::optional<MatrixLayout> layout =
                   MatrixLayout::of(layer.operands.value, layer.shape)) {
      in_place.push_back(stack_of(layer, *layout));
    } else {
      Stack copy = stack_of(layer, MatrixLayout::contiguous(layer.shape));
      copy.operands = made_contiguous(layer.operands);
      work({copy});
      take_back({{&layer.operands, copy.operands}});
    }
  }
  work(in_place);
  if (!split.empty()) {
    SplitLayers(std::move(split), sharding->exchange).work_in_rounds(work);
  }
}

}  // namespace cacute::detail

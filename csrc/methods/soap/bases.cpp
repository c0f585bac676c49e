#include "methods/soap/bases.h"

#include <cacute/methods/cacusoap.h>

#include <algorithm>
#include <map>
#include <string>
#include <tuple>
#include <utility>

#include "libtorch/operators.h"
#include "methods/mini_batch/adam_direction.h"
#include "methods/soap/refresh.h"
#include "tensors/tensor_lists.h"

namespace cacute::detail {
namespace {

const CaCuSOAPOptions& as_soap(const OptionSet& options) {
  return dynamic_cast<const CaCuSOAPOptions&>(options);
}

TensorField::Shape factor_shape(at::IntArrayRef real_shape, const OptionSet& options) {
  return {BlockedShape::chosen_for(real_shape, as_soap(options).block_size()).factor_entries()};
}

/// Under ZeRO, another rank's parameter is an empty vector, whose bases this rank has no use for.
bool may_have_bases(const at::Tensor& part) {
  return part.dim() >= (part.is_complex() ? 1 : 2);
}

constexpr TensorField kStatistics = TensorField::spread("statistics", factor_shape, may_have_bases);
constexpr TensorField kBases = TensorField::spread("bases", factor_shape, may_have_bases);
/// The steps since the moments began, and since the bases did.
constexpr NumberField kMomentsAge{"bases_age"};
constexpr NumberField kStepsOfBases{"bases_steps"};
/// The sizes of the blocks. They are 0 while the moments are in the parameter's own coordinates.
constexpr NumberField kRowBlock{"row_block"};
constexpr NumberField kColumnBlock{"column_block"};
/// The length of the whole vectors. After a parameter is resized, its runs may fit on some ranks.
constexpr NumberField kLengthOfBases{"bases_length"};

std::int64_t as_count(double number) {
  return static_cast<std::int64_t>(number > 0 ? std::min(number, 0x1p53) : 0);
}

bool has_length(const at::Tensor& vector, std::int64_t length) {
  return vector.defined() && vector.layout() == at::kStrided && vector.dim() == 1 &&
         vector.size(0) == length;
}

/// Where this rank's run of a factor begins, and its length.
std::pair<std::int64_t, std::int64_t> run_of(const ParameterView& view, const BlockedShape& shape) {
  const std::int64_t length = shape.factor_entries();
  return view.is_split() && length > 0 ? view.shard->run_of(length)
                                       : std::pair(std::int64_t{0}, length);
}

at::TensorOptions factor_options(const ParameterView& view) {
  return view.value.options().dtype(widened(view.value.scalar_type()));
}

at::Tensor identity_factor(const BlockedShape& shape, const at::TensorOptions& options) {
  Tensors sides;
  for (const Side& side : shape.sides) {
    sides.push_back(at::eye(side.size, options).flatten().repeat(shape.matrices * side.blocks));
  }
  return at::cat(sides);
}

RotatedLayer layer_to_leave(const BlockedShape& shape, const at::Tensor& mean,
                            const at::Tensor& mean_square, const at::Tensor& bases) {
  RotatedLayer layer{shape, {}, bases.to(mean.options()).contiguous(), {}};
  layer.operands.value = layer.operands.mean = mean;
  layer.operands.mean_square = mean_square;
  return layer;
}

/// Gives each view's state the bases that it should have. It writes into no tensor that the state
/// had, since the kept state shares those, and the step may yet fail.
class BasesUpkeep {
 public:
  explicit BasesUpkeep(ParameterViews& views) : views_(views) {}

  /// A view that is not rotated keeps factors of the `chosen` shape, for a checkpoint to load into.
  void fit(std::size_t index, const BlockedShape& chosen, bool is_rotated) {
    ParameterView& view = views_[index];
    CheckedState& state = view.state;
    const BlockedShape held = BlockedShape::with_blocks(view.real_shape, as_count(state[kRowBlock]),
                                                        as_count(state[kColumnBlock]));
    const std::int64_t held_length = run_of(view, held).second;
    const bool is_intact =
        held.matrices > 0 && as_count(state[kLengthOfBases]) == held.factor_entries() &&
        has_length(state[kBases], held_length) && has_length(state[kStatistics], held_length);
    // Without their bases, nothing tells which coordinates the moments are in.
    if (!is_intact && state[kRowBlock] > 0) {
      state[kGradientMean].reset();
      state[kGradientMeanSquare].reset();
      state[kMomentsAge] = 1;
    } else if (state[kMomentsAge] > 0) {
      ++state[kMomentsAge];
    } else if (is_rotated) {
      state[kMomentsAge] = state[kStepCount];
    }
    if (is_intact && is_rotated && held.key() == chosen.key()) {
      for (const TensorField* field : {&kBases, &kStatistics}) {
        state[*field] = state[*field].to(factor_options(view)).contiguous();
      }
    } else {
      if (is_intact) {
        leaving_.push_back({index, held, state[kBases]});
      }
      start_bases(view, chosen, is_rotated);
    }
    state[kStepsOfBases] += is_rotated ? 1 : 0;
  }

  /// Fills the new tensors, in launches that do not grow with their number.
  void finish(const Sharding* sharding) {
    zero_each(zeros_);
    for (const auto& [kind, runs] : identities_) {
      const at::Tensor identity = identity_factor(runs.shape, runs.targets[0].options());
      Tensors sources;
      for (std::size_t i = 0; i < runs.targets.size(); ++i) {
        sources.push_back(identity.narrow(0, runs.firsts[i], runs.targets[i].numel()));
      }
      copy_each(runs.targets, sources);
    }
    if (!leaving_.empty()) {
      leave_old_bases(sharding);
    }
  }

 private:
  struct Leaving {
    std::size_t view;
    BlockedShape shape;
    at::Tensor bases;
  };
  struct IdentityRuns {
    BlockedShape shape;
    Tensors targets;
    std::vector<std::int64_t> firsts;
  };

  void start_bases(ParameterView& view, const BlockedShape& chosen, bool is_rotated) {
    CheckedState& state = view.state;
    state[kStepsOfBases] = 0;
    state[kRowBlock] = is_rotated ? static_cast<double>(chosen.sides[kRowSide].size) : 0;
    state[kColumnBlock] = is_rotated ? static_cast<double>(chosen.sides[kColumnSide].size) : 0;
    state[kLengthOfBases] = static_cast<double>(chosen.factor_entries());
    const auto [first, length] = run_of(view, chosen);
    for (const TensorField* field : {&kBases, &kStatistics}) {
      if (is_rotated || !has_length(state[*field], length)) {
        state[*field] = zeros_.emplace_back(at::empty({length}, factor_options(view)));
      }
    }
    if (is_rotated) {
      const at::Tensor& bases = state[kBases];
      IdentityRuns& runs = identities_[{chosen.key(), bases.device().str(), bases.scalar_type()}];
      runs.shape = chosen;
      runs.targets.push_back(bases);
      runs.firsts.push_back(first);
    }
  }

  void leave_old_bases(const Sharding* sharding) {
    for (const Leaving& one : leaving_) {
      for (const TensorField* field : {&kGradientMean, &kGradientMeanSquare}) {
        at::Tensor& moment = views_[one.view].state[*field];
        moment = moment.defined() ? moment.clone() : moment;
      }
    }
    const Tensors means = views_.state(kGradientMean);
    const Tensors squares = views_.state(kGradientMeanSquare);
    std::vector<RotatedLayer> layers;
    for (const Leaving& one : leaving_) {
      const ParameterView& view = views_[one.view];
      layers.push_back(layer_to_leave(one.shape, means[one.view], squares[one.view], one.bases));
      layers.back().shard = view.is_split() ? view.shard : nullptr;
      layers.back().position = view.position;
    }
    work_on_whole(layers, sharding, leave_bases);
  }

  ParameterViews& views_;
  std::vector<Leaving> leaving_;
  Tensors zeros_;
  std::map<std::tuple<decltype(BlockedShape().key()), std::string, at::ScalarType>, IdentityRuns>
      identities_;
};

}  // namespace

StateLayout layout_of_bases() {
  return {{&kMomentsAge, &kStepsOfBases, &kRowBlock, &kColumnBlock, &kLengthOfBases},
          {&kStatistics, &kBases}};
}

double age_of_moments(const ParameterView& view) {
  return view.state[kMomentsAge] > 0 ? view.state[kMomentsAge] : view.state[kStepCount];
}

std::vector<RotatedView> prepare_bases(ParameterViews& views, const Sharding* sharding) {
  const std::vector<std::size_t> order = views.by_position();
  const CaCuSOAPOptions& options = as_soap(*views[0].options);
  std::vector<BlockedShape> shapes;
  shapes.reserve(order.size());
  BasesUpkeep upkeep(views);
  for (const std::size_t i : order) {
    const ParameterView& view = views[i];
    const BlockedShape chosen = BlockedShape::chosen_for(view.real_shape, options.block_size());
    shapes.push_back(view.named_rows.defined() ? BlockedShape() : chosen);
    if (view.is_split() ? view.real_shape.size() >= 2 : may_have_bases(view.parameter)) {
      upkeep.fit(i, chosen, shapes.back().matrices > 0);
    }
  }
  upkeep.finish(sharding);

  const std::vector<Phase> phases = phases_of(shapes);
  std::vector<RotatedView> rotated;
  rotated.reserve(order.size());
  for (std::size_t k = 0; k < order.size(); ++k) {
    const ParameterView& view = views[order[k]];
    if (shapes[k].matrices > 0 && (view.is_split() || may_have_bases(view.parameter))) {
      const Schedule schedule{as_count(view.state[kStepsOfBases]), options.refresh_interval(),
                              phases[k]};
      rotated.push_back({order[k],
                         {shapes[k],
                          {},
                          view.state[kBases],
                          view.state[kStatistics],
                          schedule,
                          view.is_split() ? view.shard : nullptr,
                          view.position}});
    }
  }
  return rotated;
}

ParameterState unrotated_moments(const ParameterState& state) {
  at::Tensor means = state.tensors.at(kGradientMean.name);
  at::Tensor squares = state.tensors.at(kGradientMeanSquare.name);
  const auto bases = state.tensors.find(kBases.name);
  if (number_in(state, kRowBlock) > 0 && bases != state.tensors.end()) {
    means = means.clone(at::MemoryFormat::Contiguous);
    squares = squares.clone(at::MemoryFormat::Contiguous);
    const at::Tensor real_means = dense_and_real(means);
    const BlockedShape shape =
        BlockedShape::with_blocks(real_means.sizes(), as_count(number_in(state, kRowBlock)),
                                  as_count(number_in(state, kColumnBlock)));
    if (shape.matrices > 0 && has_length(bases->second, shape.factor_entries())) {
      work_on_whole({layer_to_leave(shape, real_means, dense_and_real(squares), bases->second)},
                    nullptr, leave_bases);
    }
  }
  const double age = number_in(state, kMomentsAge);
  return {{{kStepCount.name, age > 0 ? age : number_in(state, kStepCount)}},
          {{kGradientMean.name, means}, {kGradientMeanSquare.name, squares}}};
}

void note_blocks_of_version_3(ParameterState& state, std::vector<std::int64_t> shape,
                              double block_size) {
  state.numbers.erase("cutting_ranks");
  const auto bases = state.tensors.find(kBases.name);
  const auto means = state.tensors.find(kGradientMean.name);
  if (state.numbers.count(kRowBlock.name) > 0 || number_in(state, kMomentsAge) == 0 ||
      bases == state.tensors.end() || means == state.tensors.end() || bases->second.numel() == 0) {
    return;
  }
  if (means->second.is_complex()) {
    shape.push_back(2);
  }
  const auto [rows, columns] = BlockedShape::of_version_3(shape, as_count(block_size)).sides;
  state.numbers[kRowBlock.name] = static_cast<double>(std::max<std::int64_t>(rows.size, 1));
  state.numbers[kColumnBlock.name] = static_cast<double>(std::max<std::int64_t>(columns.size, 1));
  state.numbers[kLengthOfBases.name] = static_cast<double>(bases->second.numel());
  state.numbers[kStepsOfBases.name] = number_in(state, kMomentsAge);
}

}  // namespace cacute::detail

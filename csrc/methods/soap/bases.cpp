#include "methods/soap/bases.h"

#include <ATen/ATen.h>
#include <c10/util/Exception.h>

#include <algorithm>
#include <cmath>
#include <tuple>
#include <utility>

#include "base/errors.h"
#include "gradients/failures.h"
#include "libtorch/foreach.h"
#include "methods/soap/block_algebra.h"
#include "tensors/view_sets.h"

namespace cacute::detail {
namespace {

/// Under ZeRO, another rank's parameter is an empty vector, whose bases this rank has no use for.
bool may_have_bases(const at::Tensor& part) {
  return part.dim() >= (part.is_complex() ? 1 : 2);
}

constexpr TensorField kStatistics =
    TensorField::replicated("statistics", factor_shape, IfMissing::Remake, may_have_bases);
constexpr TensorField kBases =
    TensorField::replicated("bases", factor_shape, IfMissing::Remake, may_have_bases);
constexpr NumberField kBasesAge{"bases_age"};
/// Among how many ranks the rows were split at the last step, if that cut through blocks.
constexpr NumberField kCuttingRanks{"cutting_ranks"};

/// The weight that the statistics keep at each step.
constexpr double kStatisticsMemory = 0.95;

template <typename Item>
std::vector<Item> picked(const std::vector<Item>& all, const std::vector<std::size_t>& places,
                         std::size_t first = 0) {
  std::vector<Item> some;
  some.reserve(places.size());
  for (const std::size_t place : places) {
    some.push_back(all[place - first]);
  }
  return some;
}

void add_to_statistics(const Tensors& statistics, const Tensors& grams) {
  multi::mul_(statistics, kStatisticsMemory);
  multi::add_(statistics, grams, 1 - kStatisticsMemory);
}

/// Nothing if the device or this build of LibTorch cannot decompose them.
std::optional<Factors> try_refresh(const Factors& bases, const Factors& statistics) {
  try {
    return Factors{refreshed(bases.rows, statistics.rows),
                   refreshed(bases.columns, statistics.columns)};
  } catch (const std::exception& error) {
    // An interrupt or a lack of memory is no fault of the decomposition.
    if (!may_be_caused_by(error, Cause::OutsideDomain)) {
      throw;
    }
    TORCH_WARN_ONCE("CaCuSOAP: a QR decomposition failed, so its matrices keep their last bases: ",
                    headline(error));
    return std::nullopt;
  }
}

/// Takes a whole parameter's moments out of its bases. The mean squares lose their correlations.
void unrotate(at::Tensor& means, at::Tensor& squares, const at::Tensor& bases,
              const OptionSet& options) {
  const at::Tensor real_means = dense_and_real(means);
  const BlockedShape shape(real_means.sizes(), block_size_in(options));
  if (shape.matrices == 0 || bases.numel() != shape.factor_entries()) {
    return;
  }
  const BlockedPart whole{shape, 0, shape.matrices, 0, shape.rows.length};
  const Factors back = Factors::of({bases.to(real_means.options())}, shape).transposed();
  const auto turned = [&](const at::Tensor& moment, const Factors& by) {
    const at::Tensor real = rotated({dense_and_real(moment)}, by, whole)[0];
    return moment.is_complex() ? at::view_as_complex(real.contiguous()) : real;
  };
  means = turned(means, back);
  squares = turned(squares, {back.rows.square(), back.columns.square()});
}

}  // namespace

StateLayout Bases::state_layout() {
  return {{&kBasesAge, &kCuttingRanks}, {&kStatistics, &kBases}};
}

double Bases::age_of(const ParameterView& view) {
  return view.state[kBasesAge];
}

ParameterState Bases::unrotated_moments(const ParameterState& state, const OptionSet& options) {
  at::Tensor means = state.tensors.at(kGradientMean.name);
  at::Tensor squares = state.tensors.at(kGradientMeanSquare.name);
  const double age = number_in(state, kBasesAge);
  if (const auto bases = state.tensors.find(kBases.name); age > 0 && bases != state.tensors.end()) {
    unrotate(means, squares, bases->second, options);
  }
  return {{{kStepCount.name, age > 0 ? age : number_in(state, kStepCount)}},
          {{kGradientMean.name, means}, {kGradientMeanSquare.name, squares}}};
}

Bases::Bases(ParameterViews& views, const Sharding* sharding)
    : views_(views), sharding_(sharding), unshared_grams_(views.size()) {
  std::vector<bool> is_new;
  for (std::size_t i = 0; i < views.size(); ++i) {
    CheckedState& state = views[i].state;
    const bool has_named_rows = views[i].named_rows.defined();
    if (has_named_rows) {
      leave_bases(views[i]);
    }
    shapes_.push_back(has_named_rows ? BlockedShape() : blocked_shape_of(views[i]));
    parts_.push_back(part_of(views[i], shapes_[i]));
    has_bases_.push_back(shapes_[i].matrices > 0 && may_have_bases(views[i].parameter));
    is_new.push_back(must_start_anew(i));
    if (is_new[i]) {
      // The kept state shares the old tensors, and the step may yet fail.
      state[kStatistics].reset();
      state[kBases].reset();
      // Moments that have had no bases, as AdamW's, hold in the identity.
      const bool keeps_moments = state[kBasesAge] == 0 && state[kGradientMean].defined();
      state[kBasesAge] = keeps_moments ? state[kStepCount] - 1 : 0;
      if (!keeps_moments) {
        state[kGradientMean].reset();
        state[kGradientMeanSquare].reset();
      }
    }
    state[kBasesAge] += has_bases_[i] || state[kBasesAge] > 0 || is_new[i] ? 1 : 0;
  }
  statistics_ = views.state(kStatistics);
  bases_ = views.state(kBases);
  for (const Batch& batch : batches_of(is_new)) {
    const BlockedShape& shape = shapes_[batch[0]];
    const at::Tensor identity = Factors::identity(shape, bases_[batch[0]].options()).vectors(shape);
    copy_each(picked(bases_, batch), Tensors(batch.size(), identity[0]));
  }
}

void Bases::leave_bases(ParameterView& view) {
  CheckedState& state = view.state;
  if (std::exchange(state[kBasesAge], 0) > 0 && state[kBases].defined()) {
    unrotate(state[kGradientMean], state[kGradientMeanSquare], state[kBases], *view.options);
  }
}

bool Bases::must_start_anew(std::size_t view) {
  CheckedState& state = views_[view].state;
  const bool fits = state[kBases].defined() && state[kStatistics].defined();
  if (!has_bases_[view]) {
    // Its moments may be in the bases of another block size.
    return may_have_bases(views_[view].parameter) && state[kBasesAge] > 0 && !fits;
  }
  const Side& rows = shapes_[view].rows;
  const double ranks =
      views_[view].is_split() && shapes_[view].matrices == 1
          ? std::round(static_cast<double>(sharding_->ranks) * views_[view].weight())
          : 1;
  const auto rows_of_blocks = static_cast<std::int64_t>(ranks) * rows.size;
  const double cutting = ranks > 1 && rows.length % rows_of_blocks != 0 ? ranks : 0;
  // A basis that mixes the rows of two ranks is of no use to either.
  const bool is_cut_anew = std::exchange(state[kCuttingRanks], cutting) != cutting && cutting > 0;
  return !fits || state[kBasesAge] == 0 || is_cut_anew;
}

bool Bases::has_unfit_shard() const {
  for (std::size_t i = 0; i < views_.size(); ++i) {
    if (shapes_[i].matrices > 0 && views_[i].value.numel() > 0 && !turns(i)) {
      return true;
    }
  }
  return false;
}

std::vector<Bases::Batch> Bases::batches_of(const Pack& pack,
                                            const std::vector<bool>& chosen) const {
  const auto is_chosen = [&](std::size_t i) { return chosen[i] && has_bases_[i]; };
  return batches_by_kind(pack, is_chosen, [&](std::size_t i) {
    const at::Tensor& value = views_[i].value;
    const BlockedPart part = parts_[i].value_or(BlockedPart{shapes_[i]});
    return std::tuple(part.key(), value.sizes().vec(), value.strides().vec(), views_[i].is_split());
  });
}

std::vector<Bases::Batch> Bases::batches_of(const std::vector<bool>& chosen) const {
  std::vector<Batch> batches;
  for (const Pack& pack : views_.packs()) {
    const std::vector<Batch> own = batches_of(pack, chosen);
    batches.insert(batches.end(), own.begin(), own.end());
  }
  return batches;
}

Tensors Bases::forward(const Pack& pack, Tensors tensors) const {
  return turned(pack, std::move(tensors), /*is_backward=*/false);
}

Tensors Bases::backward(const Pack& pack, Tensors tensors) const {
  return turned(pack, std::move(tensors), /*is_backward=*/true);
}

Tensors Bases::turned(const Pack& pack, Tensors tensors, bool is_backward) const {
  for (const Batch& batch : batches_of(pack, has_bases_)) {
    if (const std::optional<BlockedPart>& part = parts_[batch[0]]) {
      const Factors bases = Factors::of(picked(bases_, batch), part->whole);
      const Tensors results = rotated(picked(tensors, batch, pack.first),
                                      is_backward ? bases.transposed() : bases, *part);
      for (std::size_t i = 0; i < batch.size(); ++i) {
        tensors[batch[i] - pack.first] = results[i];
      }
    }
  }
  return tensors;
}

void Bases::observe(const Pack& pack, const Tensors& gradients) {
  for (const Batch& batch : batches_of(pack, has_bases_)) {
    const std::optional<BlockedPart>& part = parts_[batch[0]];
    if (!part) {
      continue;
    }
    const Tensors statistics = picked(statistics_, batch);
    const Tensors grams = gram_blocks(picked(gradients, batch, pack.first),
                                      Factors::of(statistics, part->whole), *part)
                              .vectors(part->whole)
                              .unbind();
    if (views_[batch[0]].is_split()) {
      for (std::size_t i = 0; i < batch.size(); ++i) {
        unshared_grams_[batch[i]] = grams[i];
      }
    } else {
      add_to_statistics(statistics, grams);
    }
  }
}

void Bases::share_statistics() {
  Tensors statistics;
  Tensors own;
  for (const std::size_t i : views_.by_position()) {
    if (has_bases_[i] && views_[i].is_split()) {
      const at::Tensor grams = std::move(unshared_grams_[i]);
      statistics.push_back(statistics_[i]);
      own.push_back((grams.defined() ? grams : at::zeros_like(statistics_[i])).to(views_.home()));
    }
  }
  if (own.empty()) {
    return;
  }
  Tensors sums = split_like(sharding_->sum_tensor(at::cat(own)), own);
  for (std::size_t i = 0; i < sums.size(); ++i) {
    sums[i] = sums[i].to(statistics[i].options());
  }
  // Ranks that hold the same rows add them as often, which only scales the statistics.
  for_each_kind(statistics, sums, add_to_statistics);
}

void Bases::refresh(const std::vector<bool>& chosen, const AdamMoments& moments) const {
  for (const Batch& batch : batches_of(chosen)) {
    const BlockedShape& shape = shapes_[batch[0]];
    const Factors statistics = Factors::of(picked(statistics_, batch), shape);
    const Factors last = Factors::of(picked(bases_, batch), shape);
    const std::optional<Factors> next = try_refresh(last, statistics);
    if (!next) {
      continue;
    }
    const Factors change = last.transposed() * *next;
    if (const std::optional<BlockedPart>& part = parts_[batch[0]]) {
      const Tensors means = picked(moments.means, batch);
      const Tensors squares = picked(moments.mean_squares, batch);
      copy_each(means, rotated(means, change, *part));
      // The variances of a sum add up, each by the square of its weight.
      copy_each(squares, rotated(squares, {change.rows.square(), change.columns.square()}, *part));
    }
    // Statistics that are not finite start again from zero.
    const at::Tensor carried = (change.transposed() * statistics * change).vectors(shape);
    copy_each(picked(statistics_, batch), carried.nan_to_num_(0.0, 0.0, 0.0).unbind());
    copy_each(picked(bases_, batch), next->vectors(shape).unbind());
  }
}

}  // namespace cacute::detail

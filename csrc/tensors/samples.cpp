#include "tensors/samples.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <tuple>
#include <utility>

#include "libtorch/operators.h"
#include "passes/portable.h"
#include "tensors/view_sets.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

// A sample has so many times the root of the entries. Each one costs the host a miss of its cache
// in every step.
constexpr double kSampledOverRoot = 8;
constexpr std::int64_t kFewestSampled = 1024;
constexpr std::int64_t kMostSampled = 16384;
// Under `sparse_updates`, those misses would be most of a large table's step. So the probes of one
// with so many entries read only one in so many of its sample.
constexpr std::int64_t kEntriesOfThinnedTable = std::int64_t{1} << 22;
constexpr std::int64_t kThinningOfTable = 16;

bool has_picks(const ParameterView& view) {
  return view.shard != nullptr && view.shard->picks.defined();
}

/// It goes by the option, and not by the step's gradient, so that all probes read the same entries.
std::int64_t thinning_of(const ParameterView& view) {
  const bool is_large_table =
      view.sparse_updates && view.shard == nullptr && view.entries >= kEntriesOfThinnedTable;
  return is_large_table ? kThinningOfTable : 1;
}

/// Where the entries with these numbers, in the order of the indices, lie in the tensor's memory.
at::Tensor memory_offsets(at::Tensor entries, const at::Tensor& tensor) {
  at::Tensor offsets = at::zeros_like(entries);
  for (std::int64_t dim = tensor.dim() - 1; dim >= 0; --dim) {
    offsets.add_(entries.remainder(tensor.size(dim)), tensor.stride(dim));
    entries = entries.div(tensor.size(dim), "trunc");
  }
  return offsets;
}

/// One in so many of the sampled entries that the view holds.
SampleRun sample_run_of(const ParameterView& view, std::int64_t thinning) {
  const at::Tensor& value = view.value;
  SampleRun run;
  if (has_picks(view)) {
    run.places = view.shard->picks[0].contiguous();
    run.entries = view.shard->picks[1].contiguous();
    run.count = run.places.numel();
  } else {
    // The view is a run of the whole tensor's entries.
    const std::int64_t stride = SampleGrid(view.entries).stride;
    const std::int64_t begin = view.shard != nullptr ? view.shard->first_entry : 0;
    run.first_place = (begin + stride - 1) / stride;
    run.place_stride = thinning;
    run.first_entry = run.first_place * stride - begin;
    run.entry_stride = thinning * stride;
    run.count = (value.numel() - run.first_entry + run.entry_stride - 1) / run.entry_stride;
  }
  if (value.is_contiguous() || run.count == 0) {
    return run;
  }
  at::Tensor entries = run.entries.defined() ? run.entries
                                             : at::arange(run.first_entry, value.numel(),
                                                          run.entry_stride, at::kLong);
  if (value.is_non_overlapping_and_dense()) {
    entries = memory_offsets(entries, value);
  }
  run.entries = entries.is_cpu() ? uploaded(entries, value.device()) : entries;
  return run;
}

/// The chosen views, in one batch for each device and dtype.
template <typename Chosen>
auto batches_of_views(const ParameterViews& views, const Chosen& is_chosen) {
  return batches_by_kind({0, views.size()}, is_chosen, [&](std::size_t i) {
    const at::Tensor& value = views[i].value;
    return std::tuple(value.device().type(), value.device().index(), value.scalar_type());
  });
}

/// With the sampled entries that the probes read.
std::vector<Operands> probed_operands(ParameterViews& views) {
  std::vector<Operands> all = views.operands();
  for (std::size_t i = 0; i < all.size(); ++i) {
    std::optional<SampleRun>& probed = views[i].probed;
    if (!probed) {
      probed = sample_run_of(views[i], thinning_of(views[i]));
    }
    all[i].sample = *probed;
  }
  return all;
}

/// It looks only at the named rows, of which each has a few sampled entries at most.
at::Tensor sampled_from_named_rows(const ParameterView& view) {
  const SampleGrid grid(view.entries);
  const std::int64_t width = view.entries / view.value.size(0);
  const std::int64_t most = (width + grid.stride - 1) / grid.stride;
  const at::Tensor starts = view.named_rows.unsqueeze(1) * width;
  const at::Tensor places =
      (starts + (grid.stride - 1)).div_(grid.stride, "trunc") + at::arange(most, starts.options());
  const at::Tensor columns = (places * grid.stride).sub_(starts);
  const at::Tensor entries = view.gradient.flatten(1)
                                 .gather(1, columns.clamp_max(width - 1))
                                 .masked_fill_(columns.ge(width), 0);
  return entries.new_zeros(grid.count + most)
      .index_add_(0, places.flatten(), entries.flatten())
      .narrow(0, 0, grid.count);
}

}  // namespace

SampleGrid::SampleGrid(std::int64_t entries) {
  const double root = std::sqrt(static_cast<double>(entries));
  const std::int64_t wanted =
      std::clamp(static_cast<std::int64_t>(kSampledOverRoot * root), kFewestSampled, kMostSampled);
  stride = std::max<std::int64_t>(entries / wanted, 1);
  // With no factor in common with any dimension, it visits all rows and columns alike.
  while (std::gcd(stride, entries) > 1) {
    ++stride;
  }
  count = (entries + stride - 1) / stride;
}

TensorField::Shape sample_shape(at::IntArrayRef real_shape, const OptionSet& /*options*/) {
  return {SampleGrid(c10::multiply_integers(real_shape)).count};
}

SampleProbe::SampleProbe(ParameterViews& views, const Tensors& starts, const Tensors& gaps,
                         const Tensors& fingerprints)
    : views_(views) {
  std::vector<Operands> all = probed_operands(views);
  for (std::size_t i = 0; i < all.size(); ++i) {
    Operands& one = all[i];
    one.start_sample = starts[i];
    if (!gaps.empty()) {
      one.gap = gaps[i];
      one.fingerprint = fingerprints[i];
    }
    if (views[i].named_rows.defined()) {
      one.gradient = sampled_from_named_rows(views[i]);
      one.gradient_is_sample = true;
    }
  }
  sums_ = run(Pass::SumSample, all);
}

std::vector<Sums::Row> SampleProbe::finish(const std::vector<double>& read) const {
  std::vector<Sums::Row> rows = sums_.by_operands(read);
  for (std::size_t i = 0; i < rows.size(); ++i) {
    const ParameterView& view = views_[i];
    const auto count =
        static_cast<double>(std::max<std::int64_t>(SampleGrid(view.entries).count, 1));
    const double share = static_cast<double>(thinning_of(view)) * view.weight() / count;
    for (int sum = 0; sum < kernels::kSampleSums; ++sum) {
      const bool is_gain = sum == kernels::kGain || sum == kernels::kGainOfEval;
      rows[i][sum] *= is_gain ? share * static_cast<double>(view.entries) : share;
    }
  }
  return rows;
}

SampleReader::SampleReader(ParameterViews& views, const std::vector<bool>& chosen)
    : views_(views), chosen_(chosen) {
  if (std::find(chosen.begin(), chosen.end(), true) == chosen.end()) {
    return;
  }
  std::vector<Operands> all = views.operands();
  for (std::size_t i = 0; i < all.size(); ++i) {
    all[i].sample = chosen[i] ? sample_run_of(views[i], 1) : SampleRun();
  }
  const auto has_sample = [&](std::size_t i) { return all[i].sample.count > 0; };
  Tensors vectors;
  for (const auto& batch : batches_of_views(views, has_sample)) {
    vectors.push_back(
        sampled_values({all, batch}).to(views.home(), accumulator_type(views.home())));
    for (const std::size_t i : batch) {
      unread_runs_.emplace_back(i, all[i].sample);
    }
  }
  unread_ = vectors.empty() ? at::Tensor() : joined(vectors);
}

std::vector<std::vector<double>> SampleReader::finish(const std::vector<double>& read) const {
  std::vector<std::vector<double>> samples(views_.size());
  for (std::size_t i = 0; i < views_.size(); ++i) {
    samples[i].resize(chosen_[i] ? SampleGrid(views_[i].entries).count : 0);
  }
  auto next = read.begin();
  for (const auto& [i, run] : unread_runs_) {
    if (run.places.defined()) {
      for (const double place : to_doubles(run.places)) {
        samples[i][static_cast<std::size_t>(place)] = *next++;
      }
    } else {
      std::copy_n(next, run.count, samples[i].begin() + run.first_place);
      next += run.count;
    }
  }
  return samples;
}

void set_samples(ParameterViews& views, const TensorField& field,
                 const std::vector<std::vector<double>>& samples) {
  const auto batches = batches_of_views(views, [&](std::size_t i) { return !samples[i].empty(); });
  for (const auto& batch : batches) {
    for (const std::size_t i : batch) {
      // The kept state shares the old tensor, and the step may yet fail.
      views[i].state[field].reset();
    }
  }
  const Tensors fresh = views.state(field);
  for (const auto& batch : batches) {
    Tensors targets;
    std::vector<double> numbers;
    for (const std::size_t i : batch) {
      targets.push_back(fresh[i]);
      numbers.insert(numbers.end(), samples[i].begin(), samples[i].end());
    }
    const at::Tensor sent = at::tensor(numbers, at::kDouble).to(targets[0].scalar_type());
    copy_each(targets, split_like(uploaded(sent, targets[0].device()), targets));
  }
}

}  // namespace cacute::detail

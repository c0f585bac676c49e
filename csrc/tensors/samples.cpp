#include "tensors/samples.h"

#include <ATen/ATen.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <numeric>
#include <tuple>
#include <utility>

#include "libtorch/compat.h"
#include "tensors/slot_sets.h"
#include "tensors/tensor_lists.h"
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

/// The sampled entries of a slot that is a run of the whole tensor's entries, or of a stretch of
/// it.
struct HeldRun {
  explicit HeldRun(const Slot& slot) : HeldRun(slot, 0, slot.value.numel()) {}
  HeldRun(const Slot& slot, std::int64_t skipped, std::int64_t size) {
    stride = SampleGrid(slot.entries()).stride;
    const std::int64_t begin = skipped + (slot.shard != nullptr ? slot.shard->first_entry : 0);
    first = (begin + stride - 1) / stride;
    count = (begin + size + stride - 1) / stride - first;
    offset = first * stride - begin;
  }

  std::int64_t stride;
  /// The first of them, as a place in the sample and as an entry of the stretch.
  std::int64_t first;
  std::int64_t offset;
  std::int64_t count;
};

bool has_picks(const Slot& slot) {
  return slot.shard != nullptr && slot.shard->picks.defined();
}

std::int64_t held_count(const Slot& slot) {
  return has_picks(slot) ? slot.shard->picks.size(1) : HeldRun(slot).count;
}

/// It goes by the option, and not by the step's gradient, so that all probes read the same entries.
std::int64_t thinning_of(const Slot& slot) {
  const bool is_large_table = slot.shard == nullptr && slot.entries() >= kEntriesOfThinnedTable &&
                              slot.options->has("sparse_updates") &&
                              std::get<bool>(slot.options->get("sparse_updates"));
  return is_large_table ? kThinningOfTable : 1;
}

std::int64_t probed_count(const Slot& slot) {
  return (held_count(slot) + thinning_of(slot) - 1) / thinning_of(slot);
}

/// A view of those of the slot's sampled entries that the probes read.
at::Tensor probed_among(const at::Tensor& sampled, const Slot& slot) {
  const std::int64_t thinning = thinning_of(slot);
  return thinning == 1 ? sampled : sampled.slice(0, 0, sampled.size(0), thinning);
}

/// The sampled entries of a tensor that is shaped like the slot's value. Mostly it is a view.
at::Tensor sampled_from(const at::Tensor& tensor, const Slot& slot) {
  if (has_picks(slot)) {
    return tensor.take(slot.shard->picks[1]);
  }
  const HeldRun run(slot);
  if (tensor.is_contiguous()) {
    return tensor.as_strided({run.count}, {run.stride}, tensor.storage_offset() + run.offset);
  }
  return tensor.take(
      at::arange(run.offset, tensor.numel(), run.stride, tensor.options().dtype(at::kLong)));
}

at::Tensor held_part_of(const at::Tensor& sample, const Slot& slot) {
  if (has_picks(slot)) {
    return sample.take(slot.shard->picks[0]);
  }
  const HeldRun run(slot);
  return sample.narrow(0, run.first, run.count);
}

/// It looks only at the named rows, of which each has a few sampled entries at most.
at::Tensor sampled_from_named_rows(const Slot& slot) {
  const SampleGrid grid(slot.entries());
  const std::int64_t width = slot.entries() / slot.value.size(0);
  const std::int64_t most = (width + grid.stride - 1) / grid.stride;
  const at::Tensor starts = slot.named_rows.unsqueeze(1) * width;
  const at::Tensor places =
      (starts + (grid.stride - 1)).div_(grid.stride, "trunc") + at::arange(most, starts.options());
  const at::Tensor columns = (places * grid.stride).sub_(starts);
  const at::Tensor entries = slot.gradient.flatten(1)
                                 .gather(1, columns.clamp_max(width - 1))
                                 .masked_fill_(columns.ge(width), 0);
  return entries.new_zeros(grid.count + most)
      .index_add_(0, places.flatten(), entries.flatten())
      .narrow(0, 0, grid.count);
}

at::Tensor sampled_gradient(const Slot& slot) {
  return slot.named_rows.defined() ? sampled_from_named_rows(slot)
                                   : sampled_from(slot.gradient, slot);
}

/// Slots whose samples can be joined, and share their launches.
using Batch = std::vector<std::size_t>;

std::vector<Batch> batches_of(const Slots& slots, const std::vector<bool>& chosen) {
  const auto is_chosen = [&](std::size_t i) { return chosen[i] && held_count(slots[i]) > 0; };
  return batches_by_kind({0, slots.size()}, is_chosen, [&](std::size_t i) {
    const Slot& slot = slots[i];
    const at::Device device = slot.value.device();
    const bool has_remainder = is_narrow(slot.parameter) && slot.state[kRemainder].defined();
    return std::tuple(device.type(), device.index(), slot.value.scalar_type(), slot.decay,
                      has_remainder);
  });
}

/// A new vector of at least float32.
template <typename Piece>
at::Tensor joined_over(const Batch& batch, const Piece& piece) {
  Tensors pieces(batch.size());
  std::transform(batch.begin(), batch.end(), pieces.begin(), piece);
  return at::cat(pieces).to(widened(pieces[0].scalar_type()));
}

/// The same for the entries that the probes read.
template <typename Piece>
at::Tensor probed_over(const Slots& slots, const Batch& batch, const Piece& piece) {
  return joined_over(batch, [&](std::size_t i) { return probed_among(piece(i), slots[i]); });
}

at::Tensor sampled_values(const Slots& slots, const Batch& batch, bool only_probed) {
  const auto join = [&](const auto& piece) {
    return only_probed ? probed_over(slots, batch, piece) : joined_over(batch, piece);
  };
  at::Tensor values = join([&](std::size_t i) { return sampled_from(slots[i].value, slots[i]); });
  if (peek(slots[batch[0]], kRemainder).defined()) {
    values.add_(
        join([&](std::size_t i) { return sampled_from(peek(slots[i], kRemainder), slots[i]); }));
  }
  return values.nan_to_num_(0.0, 0.0, 0.0);
}

/// The positive and the negative terms of the gain, the distance and the size.
constexpr std::int64_t kSumsOfSquares = 4;

Tensors split_by_slot(const at::Tensor& sampled, const Slots& slots, const Batch& batch) {
  std::vector<std::int64_t> counts(batch.size());
  std::transform(batch.begin(), batch.end(), counts.begin(),
                 [&](std::size_t i) { return probed_count(slots[i]); });
  return sampled.split_with_sizes(counts);
}

/// A row of those for each slot, from the joined samples of the point that they came from. The size
/// is taken about `centres`, if given. Norms are the one sum that a list gets in a single launch.
at::Tensor sums_of_squares(const Slots& slots, const Batch& batch, const at::Tensor& origins,
                           const at::Tensor& centres = {}) {
  const at::Tensor values = sampled_values(slots, batch, /*only_probed=*/true);
  const at::Tensor back = origins - values;
  const auto gradient_of = [&](std::size_t i) { return sampled_gradient(slots[i]); };
  const at::Tensor gains =
      slots[batch[0]].gradient.defined()
          ? probed_over(slots, batch, gradient_of).add_(values, slots[batch[0]].decay).mul_(back)
          : at::zeros_like(back);
  const at::Tensor sizes = centres.defined() ? values - centres : values;
  Tensors pieces;
  for (const at::Tensor& row : {gains.relu().sqrt_(), gains.neg().relu_().sqrt_(), back, sizes}) {
    const Tensors own = split_by_slot(row, slots, batch);
    pieces.insert(pieces.end(), own.begin(), own.end());
  }
  const at::Tensor norms = at::stack(norm_each(pieces, accumulator_type(values.device())));
  return norms.to(slots.home(), accumulator_type(slots.home()))
      .square()
      .view({kSumsOfSquares, -1})
      .t();
}

/// Adds the rows that were read for some slots to the plain sums of the others, and makes all into
/// weighted estimates for the whole tensors.
Displacements estimates_from(Displacements sums, const Slots& slots,
                             const std::vector<double>& read,
                             const std::vector<std::size_t>& read_slots) {
  for (std::size_t row = 0; row < read_slots.size(); ++row) {
    const double* squares = &read[kSumsOfSquares * row];
    const std::size_t i = read_slots[row];
    const auto thinning = static_cast<double>(thinning_of(slots[i]));
    sums.gains[i] = thinning * (squares[0] - squares[1]);
    sums.square_distances[i] = thinning * squares[2];
    sums.square_sizes[i] = thinning * squares[3];
  }
  for (std::size_t i = 0; i < slots.size(); ++i) {
    const std::int64_t entries = slots[i].entries();
    const auto count = static_cast<double>(std::max<std::int64_t>(SampleGrid(entries).count, 1));
    const double share = slots[i].weight() / count;
    sums.gains[i] *= share * static_cast<double>(entries);
    sums.square_distances[i] *= share;
    sums.square_sizes[i] *= share;
  }
  return sums;
}

bool suits_plain_loop(const Slot& slot) {
  return slot.on_host && slot.value.is_contiguous() && !has_picks(slot);
}

std::array<double, 3> sums_on_host(const Slot& slot, const Chunk& chunk, const at::Tensor& start,
                                   const at::Tensor& remainder) {
  const HeldRun run(slot, chunk.begin, chunk.size);
  const bool is_whole = remainder.defined();
  double gain = 0;
  double square_distance = 0;
  double square_size = 0;
  with_entries(slot, chunk, remainder, [&](const auto entries) {
    const auto* starts = start.data_ptr<typename decltype(entries)::Number>() + run.first;
    for (std::int64_t i = 0; i < run.count; ++i) {
      const std::int64_t entry = run.offset + i * run.stride;
      const double held = is_whole ? entries.value(entry) : entries.rounded_value(entry);
      const double value = std::isfinite(held) ? held : 0;
      const double back = starts[i] - value;
      gain += entries.gradient(entry) * back;
      square_distance += back * back;
      square_size += value * value;
    }
  });
  return {gain, square_distance, square_size};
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

DisplacementProbe::DisplacementProbe(const Slots& slots, const Tensors& starts,
                                     const std::vector<bool>& chosen)
    : slots_(slots),
      starts_(slots.size()),
      remainders_(slots.size()),
      chunks_(chunks_of(slots, slots.on_host())),
      chunk_sums_(chunks_.size()) {
  std::vector<bool> others = chosen;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    if (chosen[i] && suits_plain_loop(slots[i])) {
      others[i] = false;
      starts_[i] = starts[i];
      remainders_[i] = peek(slots[i], kRemainder);
    }
  }
  Tensors rows;
  for (const Batch& batch : batches_of(slots, others)) {
    const auto start_of = [&](std::size_t i) { return held_part_of(starts[i], slots[i]); };
    rows.push_back(sums_of_squares(slots, batch, probed_over(slots, batch, start_of)));
    unread_slots_.insert(unread_slots_.end(), batch.begin(), batch.end());
  }
  unread_ = rows.empty() ? at::Tensor() : at::cat(rows).flatten();
}

void DisplacementProbe::visit(std::size_t chunk) {
  const std::size_t i = chunks_[chunk].slot;
  if (starts_[i].defined()) {
    chunk_sums_[chunk] = sums_on_host(slots_[i], chunks_[chunk], starts_[i], remainders_[i]);
  }
}

Displacements DisplacementProbe::finish(const std::vector<double>& read) const {
  const std::vector<double> zeros(slots_.size());
  Displacements sums{zeros, zeros, zeros};
  for (std::size_t chunk = 0; chunk < chunks_.size(); ++chunk) {
    const std::size_t i = chunks_[chunk].slot;
    sums.gains[i] += chunk_sums_[chunk][0];
    sums.square_distances[i] += chunk_sums_[chunk][1];
    sums.square_sizes[i] += chunk_sums_[chunk][2];
  }
  return estimates_from(std::move(sums), slots_, read, unread_slots_);
}

GapProbe::GapProbe(const Slots& slots, const TensorField& field, const TensorField& kept_sample)
    : slots_(slots) {
  std::vector<bool> has_field(slots.size());
  std::transform(slots.begin(), slots.end(), has_field.begin(),
                 [&](const Slot& slot) { return slot.state[field].defined(); });
  Tensors rows;
  for (const Batch& batch : batches_of(slots, has_field)) {
    const at::Tensor others = probed_over(
        slots, batch, [&](std::size_t i) { return sampled_from(peek(slots[i], field), slots[i]); });
    const at::Tensor kept = probed_over(slots, batch, [&](std::size_t i) {
      const at::Tensor sample = peek(slots[i], kept_sample);
      return sample.defined() ? held_part_of(sample, slots[i])
                              : others.new_zeros(held_count(slots[i]));
    });
    rows.push_back(sums_of_squares(slots, batch, others.nan_to_num_(0.0, 0.0, 0.0), kept));
    unread_slots_.insert(unread_slots_.end(), batch.begin(), batch.end());
  }
  unread_ = rows.empty() ? at::Tensor() : at::cat(rows).flatten();
}

Gaps GapProbe::finish(const std::vector<double>& read) const {
  const std::vector<double> zeros(slots_.size());
  const Displacements sums = estimates_from({zeros, zeros, zeros}, slots_, read, unread_slots_);
  return {sums.gains, sums.square_distances, sums.square_sizes};
}

SampleReader::SampleReader(const Slots& slots, const std::vector<bool>& chosen)
    : slots_(slots), chosen_(chosen) {
  Tensors vectors;
  for (const Batch& batch : batches_of(slots, chosen)) {
    vectors.push_back(sampled_values(slots, batch, /*only_probed=*/false)
                          .to(slots.home(), accumulator_type(slots.home())));
    unread_slots_.insert(unread_slots_.end(), batch.begin(), batch.end());
  }
  unread_ = vectors.empty() ? at::Tensor() : joined(vectors);
}

std::vector<std::vector<double>> SampleReader::finish(const std::vector<double>& read) const {
  std::vector<std::vector<double>> samples(slots_.size());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    samples[i].resize(chosen_[i] ? SampleGrid(slots_[i].entries()).count : 0);
  }
  auto next = read.begin();
  for (const std::size_t i : unread_slots_) {
    const Slot& slot = slots_[i];
    if (has_picks(slot)) {
      for (const double place : to_doubles(slot.shard->picks[0])) {
        samples[i][static_cast<std::size_t>(place)] = *next++;
      }
    } else {
      const HeldRun run(slot);
      std::copy_n(next, run.count, samples[i].begin() + run.first);
      next += run.count;
    }
  }
  return samples;
}

void copy_samples(const Slots& slots, const Tensors& samples) {
  for (const Batch& batch : batches_of(slots, std::vector<bool>(slots.size(), true))) {
    Tensors targets(batch.size());
    std::transform(batch.begin(), batch.end(), targets.begin(),
                   [&](std::size_t i) { return probed_among(samples[i], slots[i]); });
    const at::Tensor values = sampled_values(slots, batch, /*only_probed=*/true);
    copy_each(targets, split_by_slot(values, slots, batch));
  }
}

void set_start_samples(Slots& slots, const std::vector<std::vector<double>>& samples) {
  std::map<std::tuple<at::DeviceType, at::DeviceIndex, at::ScalarType>, Batch> kinds;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    if (!samples[i].empty()) {
      // The kept state shares the old tensor, and the step may yet fail.
      slots[i].state[kStartSample].reset();
      const at::Tensor& value = slots[i].value;
      kinds[{value.device().type(), value.device().index(), widened(value.scalar_type())}]
          .push_back(i);
    }
  }
  const Tensors starts = slots.state(kStartSample);
  for (const auto& [kind, batch] : kinds) {
    Tensors targets;
    std::vector<double> numbers;
    for (const std::size_t i : batch) {
      targets.push_back(starts[i]);
      numbers.insert(numbers.end(), samples[i].begin(), samples[i].end());
    }
    const at::Tensor sent = at::tensor(numbers, at::kDouble).to(std::get<2>(kind));
    copy_each(targets, split_like(sent.to(targets[0].device()), targets));
  }
}

}  // namespace cacute::detail

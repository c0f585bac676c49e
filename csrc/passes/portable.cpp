#include "passes/portable.h"

#include <algorithm>
#include <map>
#include <tuple>
#include <utility>

#include "libtorch/compat.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "passes/entries.h"
#include "passes/portable_windows.h"
#include "passes/tensor_list.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

using Part = at::Tensor Operands::*;

/// Appends the operands, or pieces of them that each fit a pack.
void cut_to_size(const Operands& one, std::vector<Operands>& pieces) {
  if (one.value.numel() <= kPackEntries) {
    pieces.push_back(one);
    return;
  }
  // Along the outermost dimension, so that the pieces have no gaps.
  std::int64_t dim = -1;
  for (std::int64_t d = 0; d < one.value.dim(); ++d) {
    dim =
        one.value.size(d) > 1 && (dim < 0 || one.value.stride(d) > one.value.stride(dim)) ? d : dim;
  }
  const std::int64_t size = one.value.size(dim);
  const std::int64_t length = std::max<std::int64_t>(kPackEntries / (one.value.numel() / size), 1);
  for (std::int64_t start = 0; start < size; start += length) {
    Operands piece = one;
    const auto cut = [&](at::Tensor* part) {
      *part = part->defined() ? part->slice(dim, start, start + length) : *part;
    };
    const auto parts = piece.parts_like_value();
    std::for_each(parts.begin(), parts.end(), cut);
    cut(&piece.packed);
    cut_to_size(piece, pieces);
  }
}

/// Operands that go through each multi-tensor operation together.
class PortablePack {
 public:
  bool has_room_for(const Operands& piece) const {
    return entries_ + piece.value.numel() <= kPackEntries;
  }
  void add(Operands piece, std::size_t owner) {
    entries_ += piece.value.numel();
    pieces_.push_back(std::move(piece));
    owners_.push_back(owner);
  }

  void run(Pass pass, Sums& sums) const {
    switch (pass) {
      case Pass::SumSquares:
        return sums.add(sum_squares(), owners_);
      case Pass::AdamUpdate:
        return descend(adam_steps(seen_gradients()));
      case Pass::Unpack:
        return copy_each(list(&Operands::value).tensors, list(&Operands::packed).tensors);
      case Pass::Blend:
        return blend();
      case Pass::AdamSteps:
        return flushed_adam_steps();
      case Pass::Descend:
        return descend(split(kernels::where_there_is_gradient(entries(&Operands::packed),
                                                              entries(&Operands::gradient))));
      case Pass::SgdUpdate:
        return sums.add(sgd_update(), owners_);
      case Pass::MomentumUpdate:
        return sums.add(momentum_update(), owners_);
      case Pass::CountPoints:
        return sums.add(count_points(), owners_);
      default:
        return change_points(pass);
    }
  }

 private:
  const Operands& first() const { return pieces_.front(); }

  TensorList list(Part part) const {
    Tensors tensors(pieces_.size());
    std::transform(pieces_.begin(), pieces_.end(), tensors.begin(), std::mem_fn(part));
    return {tensors};
  }
  TensorList wide_list(Part part) const { return {widened(list(part).tensors)}; }

  Entries entries(const TensorList& parts) const {
    return {joined(parts.tensors, list(&Operands::value).tensors)};
  }
  Entries entries(Part part) const { return entries(list(part)); }
  TensorList split(const Entries& all) const {
    return {split_like(all.tensor, list(&Operands::value).tensors)};
  }
  Entries fingerprints() const { return codes_in(entries(&Operands::fingerprint).tensor); }
  float zero() const { return rounds_to_zero(first().value.scalar_type()); }

  template <template <typename> class Scalars>
  Scalars<ScalarList> scalars(Scalars<double> Operands::*own) const {
    return Scalars<ScalarList>::from([&](auto member) {
      return multi::scalars(pieces_, [&](const Operands& one) { return one.*own.*member; });
    });
  }

  TensorList seen_gradients() const {
    const TensorList values = first().terms.l2 != 0 ? wide_list(&Operands::value) : TensorList();
    return kernels::seen_gradient(first().terms, wide_list(&Operands::gradient), values);
  }

  /// The values themselves, unless they have a remainder.
  TensorList whole_values() const {
    return first().remainder.defined() ? split(whole_entries()) : list(&Operands::value);
  }
  Entries whole_entries() const {
    const Entries values = entries(&Operands::value);
    return first().remainder.defined()
               ? Entries{with_remainder(values.tensor, entries(&Operands::remainder).tensor)}
               : values;
  }

  void write(Part part, const Entries& all) const {
    copy_each(list(part).tensors, split(all).tensors);
  }

  void write_values(const TensorList& whole) const {
    if (!whole.tensors.front().is_same(first().value)) {
      copy_each(list(&Operands::value).tensors, whole.tensors);
    }
    if (first().remainder.defined()) {
      copy_each(list(&Operands::remainder).tensors,
                kernels::remainder_of(whole, wide_list(&Operands::value)).tensors);
    }
  }

  at::Tensor square_norms(const TensorList& list) const {
    const at::ScalarType type = accumulator_type(first().value.device());
    // In float32, the squares of a tiny or a huge gradient would be out of range.
    const Tensors summed = kNormsTakeDtype ? list.tensors : converted(list.tensors, type);
    return at::stack(norm_each(summed, type)).square();
  }

  at::Tensor sum_squares() const {
    if (const at::Tensor& scale = first().gradient_scale; scale.defined()) {
      const TensorList unscaled = inverse_of_scale(scale) * wide_list(&Operands::gradient);
      copy_each(list(&Operands::gradient).tensors, unscaled.tensors);
    }
    const at::Tensor gradients = square_norms(seen_gradients());
    const double l2 = first().terms.l2;
    return l2 == 0
               ? gradients.unsqueeze(1)
               : at::stack({gradients, square_norms(wide_list(&Operands::value)) * (l2 / 2)}, 1);
  }

  TensorList adam_steps(const TensorList& gradients) const {
    TensorList means = list(&Operands::mean);
    TensorList squares = list(&Operands::mean_square);
    return kernels::adam_step(scalars(&Operands::adam), gradients, means, squares);
  }

  void flushed_adam_steps() const {
    TensorList means = list(&Operands::mean);
    TensorList squares = list(&Operands::mean_square);
    const TensorList packed = list(&Operands::packed);
    copy_each(packed.tensors,
              kernels::flushed_adam_step(scalars(&Operands::adam), scalars(&Operands::packing),
                                         packed, means, squares)
                  .tensors);
    copy_each(list(&Operands::mean).tensors, means.tensors);
    copy_each(list(&Operands::mean_square).tensors, squares.tensors);
  }

  void blend() const {
    const TensorList averages = list(&Operands::value);
    copy_each(
        averages.tensors,
        kernels::blend(scalars(&Operands::packing), averages, list(&Operands::packed)).tensors);
  }

  void descend(const TensorList& steps) const {
    if (first().gap.defined()) {
      return descend_with_gaps(steps);
    }
    TensorList values = whole_values();
    kernels::descend(scalars(&Operands::update), steps, values);
    write_values(values);
  }

  void descend_with_gaps(const TensorList& steps) const {
    Entries value = whole_entries();
    const Entries is_intact = kernels::matches(value, fingerprints(), zero());
    TensorList values = split(value);
    TensorList gaps = split(kernels::kept_gap(value, entries(&Operands::gap), is_intact, zero()));
    kernels::descend(scalars(&Operands::update), steps, values, gaps);
    value = entries(values);
    Entries gap = entries(gaps);
    write(&Operands::fingerprint, {stored_form_of(kernels::seal(value, gap, is_intact, zero()))});
    write(&Operands::gap, gap);
    write_values(split(value));
  }

  /// For each piece, how many entries of the mask are set.
  at::Tensor counts_in(const at::Tensor& mask, const TensorList& models) const {
    return square_norms({split_like(mask.to(at::kFloat), models.tensors)}).round_();
  }

  /// Returns how many values of each piece have changed.
  at::Tensor subtract(const TensorList& steps) const {
    const TensorList values = whole_values();
    const TensorList next = values - steps;
    const at::Tensor changes = joined(next.tensors).ne(joined(values.tensors, next.tensors));
    write_values(next);
    return counts_in(changes, next);
  }

  at::Tensor sgd_update() const {
    return subtract(kernels::sgd_step(first().step_size, seen_gradients())).unsqueeze(1);
  }

  at::Tensor momentum_update() const {
    const Tensors each = first().momentum.unbind();
    const kernels::MomentumScalars<at::Tensor> momentum{each[0], each[1], each[2], each[3]};
    const TensorList gradients = seen_gradients();
    TensorList velocities = list(&Operands::mean);
    // There is a multi-tensor norm, but no such dot product.
    const TensorList gained = kernels::sgd_step(momentum.gain, gradients);
    const at::Tensor alignments =
        (square_norms(velocities + gained) - square_norms(velocities - gained)) / 4;
    const at::Tensor changes = subtract(kernels::momentum_step(momentum, gradients, velocities));
    copy_each(list(&Operands::mean).tensors, velocities.tensors);
    return at::stack({changes, alignments}, 1);
  }

  at::Tensor count_points() const {
    const Entries value = whole_entries();
    const Entries codes = fingerprints();
    const Entries is_x = kernels::matches_as_average(value, entries(&Operands::gap), codes, zero());
    const Entries is_y = kernels::matches(value, codes, zero());
    const TensorList models = list(&Operands::value);
    return at::stack({counts_in(is_x.tensor, models), counts_in(is_y.tensor, models)}, 1);
  }

  void change_points(Pass pass) const {
    Entries value = whole_entries();
    Entries gap = entries(&Operands::gap);
    Entries codes = fingerprints();
    if (pass == Pass::TakeGap) {
      codes = kernels::take_gap(first().holds_average, value, gap, zero());
      write(&Operands::gap, gap);
    } else {
      kernels::switch_point(!first().holds_average, value, gap, codes, zero());
    }
    write(&Operands::fingerprint, {stored_form_of(codes)});
    write_values(split(value));
  }

  std::vector<Operands> pieces_;
  std::vector<std::size_t> owners_;
  std::int64_t entries_ = 0;
};

std::vector<PortablePack> packs_of(const Batch& batch) {
  // A tensor with gaps would cost a launch for each tensor in its pack.
  const auto key_of = [](const Operands& one) {
    return std::tuple(one.value.is_non_overlapping_and_dense(), one.terms.sign, one.terms.l2,
                      one.step_size.defined() ? identity_of(one.step_size) : nullptr,
                      one.momentum.defined() ? identity_of(one.momentum) : nullptr);
  };
  std::map<decltype(key_of(batch.first())), std::size_t> open;
  std::vector<PortablePack> packs;
  for (const std::size_t owner : batch.indices) {
    std::vector<Operands> pieces;
    if (batch.all[owner].value.numel() > 0) {
      cut_to_size(batch.all[owner], pieces);
    }
    for (Operands& piece : pieces) {
      const auto [entry, is_new] = open.emplace(key_of(piece), packs.size());
      if (is_new || !packs[entry->second].has_room_for(piece)) {
        entry->second = packs.size();
        packs.emplace_back();
      }
      packs[entry->second].add(std::move(piece), owner);
    }
  }
  return packs;
}

/// Mostly a view.
at::Tensor at_sampled_entries(const at::Tensor& tensor, const Operands& one) {
  const SampleRun& run = one.sample;
  if (!run.entries.defined()) {
    return tensor.as_strided({run.count}, {run.entry_stride},
                             tensor.storage_offset() + run.first_entry);
  }
  const bool is_dense = one.value.is_non_overlapping_and_dense();
  return (is_dense ? tensor.as_strided({tensor.numel()}, {1}) : tensor).take(run.entries);
}

at::Tensor at_sampled_places(const at::Tensor& sample, const SampleRun& run) {
  return run.places.defined() ? sample.take(run.places)
                              : sample.as_strided({run.count}, {run.place_stride},
                                                  sample.storage_offset() + run.first_place);
}

/// The sampled entries of one part of all the operands, as one vector.
at::Tensor gathered(const Batch& batch, Part part) {
  Tensors pieces;
  for (const std::size_t i : batch.indices) {
    const Operands& one = batch.all[i];
    const bool is_sample =
        part == &Operands::start_sample || (part == &Operands::gradient && one.gradient_is_sample);
    pieces.push_back(is_sample ? at_sampled_places(one.*part, one.sample)
                               : at_sampled_entries(one.*part, one));
  }
  return at::cat(pieces);
}

at::Tensor gathered_wide(const Batch& batch, Part part) {
  return widened(Tensors{gathered(batch, part)})[0];
}

at::Tensor gathered_whole(const Batch& batch) {
  const at::Tensor values = gathered(batch, &Operands::value);
  return batch.first().remainder.defined()
             ? with_remainder(values, gathered(batch, &Operands::remainder))
             : values;
}

Tensors split_by_operands(const at::Tensor& sampled, const Batch& batch) {
  std::vector<std::int64_t> counts(batch.indices.size());
  std::transform(batch.indices.begin(), batch.indices.end(), counts.begin(),
                 [&](std::size_t i) { return batch.all[i].sample.count; });
  return sampled.split_with_sizes(counts);
}

/// A row for each of the operands. A norm is the one sum that a list gets in a single launch and in
/// a fixed order, so the terms' positive and negative parts each go through their roots.
template <int kCount>
at::Tensor summed_by_operands(const kernels::Terms<TensorList, kCount>& terms, const Batch& batch) {
  Tensors rows;
  for (const TensorList& term : terms.of) {
    rows.push_back(term.tensors[0]);
  }
  const at::Tensor all = at::stack(rows);
  Tensors pieces;
  for (const at::Tensor& roots : at::cat({all, all.neg()}).relu_().sqrt_().unbind()) {
    const Tensors own = split_by_operands(roots, batch);
    pieces.insert(pieces.end(), own.begin(), own.end());
  }
  const at::Tensor parts =
      at::stack(norm_each(pieces, all.scalar_type())).square().view({2, kCount, -1});
  return (parts[0] - parts[1]).t().contiguous();
}

at::Tensor sum_sample(const Batch& batch) {
  const Operands& first = batch.first();
  const auto exact = [&](const at::Tensor& vector) {
    return TensorList{{vector.to(accumulator_type(vector.device()))}};
  };
  const TensorList gradient = exact(kernels::seen_gradient(
      first.terms, gathered_wide(batch, &Operands::gradient),
      first.terms.l2 != 0 ? gathered_wide(batch, &Operands::value) : at::Tensor()));
  const at::Tensor value = gathered_whole(batch);
  const TensorList start = exact(gathered(batch, &Operands::start_sample));
  if (!first.gap.defined()) {
    return summed_by_operands(kernels::sample_terms(gradient, exact(value), start), batch);
  }
  const float zero = rounds_to_zero(first.value.scalar_type());
  const Entries is_intact =
      kernels::matches(Entries{value}, codes_in(gathered(batch, &Operands::fingerprint)), zero);
  const Entries gap{gathered(batch, &Operands::gap)};
  const Entries is_held = kernels::is_constrained(Entries{value}, gap, is_intact, zero);
  return summed_by_operands(
      kernels::sample_terms(gradient, exact(value), start, exact(choose(is_intact, gap, 0).tensor),
                            exact(is_held.tensor)),
      batch);
}

/// Those that have a sample, by their terms.
std::vector<Batch> sampled_among(const Batch& batch) {
  std::map<std::pair<double, double>, std::vector<std::size_t>> by_terms;
  for (const std::size_t i : batch.indices) {
    if (const Operands& one = batch.all[i]; one.sample.count > 0) {
      by_terms[{one.terms.sign, one.terms.l2}].push_back(i);
    }
  }
  std::vector<Batch> batches;
  batches.reserve(by_terms.size());
  for (auto& [terms, indices] : by_terms) {
    batches.push_back({batch.all, std::move(indices)});
  }
  return batches;
}

}  // namespace

void run_portable(Pass pass, const Batch& batch, Sums& sums) {
  if (batch.first().window) {
    return run_portable_on_windows(pass, batch, sums);
  }
  if (pass != Pass::SumSample) {
    for (const PortablePack& pack : packs_of(batch)) {
      pack.run(pass, sums);
    }
    return;
  }
  for (const Batch& alike : sampled_among(batch)) {
    sums.add(sum_sample(alike), alike.indices);
  }
}

at::Tensor sampled_values(const Batch& batch) {
  return gathered_whole(batch).nan_to_num_(0.0, 0.0, 0.0);
}

}  // namespace cacute::detail

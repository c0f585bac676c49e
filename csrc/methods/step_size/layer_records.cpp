#include "methods/step_size/layer_records.h"

#include <ATen/ATen.h>
#include <c10/util/accumulate.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <numeric>
#include <utility>

#include "methods/step_size/layer_structure.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

constexpr NumberField kFirstOffset{"first_offset"};
/// The size of the tensor that the start was taken from.
constexpr NumberField kStartEntries{"start_entries"};

bool is_new_matrix(const Slot& slot) {
  return is_new(slot) && is_matrix(slot.real_shape);
}

std::vector<bool> lacking_starts(const Slots& slots) {
  std::vector<bool> lacking(slots.size());
  std::transform(slots.begin(), slots.end(), lacking.begin(), std::not_fn(has_start));
  return lacking;
}

/// A part that has lost the layer's shape cannot be examined.
bool is_shapeless(const Slot& slot) {
  return static_cast<std::size_t>(slot.parameter.dim()) != slot.shape().size();
}

at::Tensor votes_of(const Slots& slots) {
  if (std::none_of(slots.begin(), slots.end(), is_new_matrix)) {
    return {};
  }
  Tensors weights;
  for (const Slot& slot : slots) {
    weights.push_back(is_new_matrix(slot) && !is_shapeless(slot) ? slot.value : at::Tensor());
  }
  return look_trained(weights, slots.home());
}

/// Where each parameter's vote and sample begin in the message, by position, and then its end.
std::vector<std::size_t> places_in_message(const Sharding& sharding) {
  std::vector<std::size_t> places{0};
  for (const Shard& shard : sharding.shards) {
    // It may be complex.
    const std::int64_t entries = c10::multiply_integers(shard.whole_shape);
    places.push_back(places.back() + 1 +
                     std::max(SampleGrid(entries).count, SampleGrid(2 * entries).count));
  }
  return places;
}

void record_spread(Slot& slot, const std::vector<double>& sample) {
  const auto count = static_cast<double>(sample.size());
  // From the first entry, so that a constant has no spread by rounding.
  const double origin = sample.front();
  const double shift = std::accumulate(sample.begin(), sample.end(), 0.0,
                                       [&](double sum, double x) { return sum + (x - origin); }) /
                       count;
  const double squares = std::accumulate(
      sample.begin(), sample.end(), 0.0,
      [&](double sum, double x) { return sum + (x - origin - shift) * (x - origin - shift); });
  slot.state[kFirstSize] = std::sqrt(squares / count);
  slot.state[kFirstOffset] = std::abs(origin + shift);
}

/// If any layer has a vote, or cannot give one, the split ones are gathered, one at a time, and get
/// the answer of one process.
void record_votes(Slots& slots, const std::vector<double>& votes) {
  const bool has_vote = std::any_of(votes.begin(), votes.end(), [](double v) { return v > 0; });
  std::map<std::size_t, Slot*> split;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    Slot& slot = slots[i];
    if (is_new_matrix(slot)) {
      slot.state[kCameTrained] = votes[i] > 0 ? 1 : 0;
      if (slot.is_split() && (has_vote || is_shapeless(slot))) {
        split[slot.position] = &slot;
      }
    }
  }
  for (const auto& [position, slot] : split) {
    const at::Tensor whole = dense_and_real(slot->shard->gather());
    slot->state[kCameTrained] = read(look_trained({whole}, whole.device()));
  }
}

}  // namespace

StateLayout layer_record_layout() {
  return {
      {}, {&kFirstSize, &kFirstOffset, &kCameTrained, &kLrSum, &kStartEntries}, {&kStartSample}};
}

bool is_new(const Slot& slot) {
  return slot.state[kLrSum] == 0;
}

bool has_start(const Slot& slot) {
  return !is_new(slot) && slot.state[kStartSample].defined() &&
         slot.state[kStartEntries] == static_cast<double>(slot.entries());
}

Layer layer_of(const Slot& slot) {
  return {slot.real_shape, slot.state[kFirstSize], slot.state[kFirstOffset],
          slot.state[kCameTrained] != 0};
}

std::optional<Layer> layer_of(const RestingLayer& resting) {
  const auto number = [&](const NumberField& field) {
    const auto found = resting.numbers.find(field.name);
    return found == resting.numbers.end() ? 0 : found->second;
  };
  if (number(kLrSum) == 0) {
    return std::nullopt;
  }
  return Layer{resting.shape, number(kFirstSize), number(kFirstOffset), number(kCameTrained) != 0};
}

NewStarts::NewStarts(Slots& slots, const Sharding* sharding)
    : slots_(slots),
      sharding_(sharding),
      lacks_start_(lacking_starts(slots)),
      reader_(slots, lacks_start_),
      unread_votes_(votes_of(slots)),
      is_whole_(sharding == nullptr) {}

void NewStarts::receive(const std::vector<double>& sampled, std::vector<double> votes) {
  samples_ = reader_.finish(sampled);
  votes_ = std::move(votes);
  votes_.resize(slots_.size());
}

std::vector<double> NewStarts::message() const {
  const std::vector<std::size_t> places = places_in_message(*sharding_);
  std::vector<double> message(places.back());
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    double* own = &message[places[slots_[i].position]];
    *own = votes_[i];
    std::transform(samples_[i].begin(), samples_[i].end(), own + 1,
                   [&](double value) { return slots_[i].weight() * value; });
  }
  return message;
}

void NewStarts::receive_sums(const std::vector<double>& sums) {
  const std::vector<std::size_t> places = places_in_message(*sharding_);
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const double* own = &sums[places[slots_[i].position]];
    votes_[i] = *own;
    std::copy_n(own + 1, samples_[i].size(), samples_[i].begin());
  }
  is_whole_ = true;
}

void NewStarts::record(Displacements& displacements) {
  if (std::find(lacks_start_.begin(), lacks_start_.end(), true) == lacks_start_.end()) {
    return;
  }
  if (!is_whole_) {
    receive_sums(sharding_->sum(message()));
  }
  set_start_samples(slots_, samples_);
  record_votes(slots_, votes_);
  for (std::size_t i = 0; i < slots_.size(); ++i) {
    const std::vector<double>& sample = samples_[i];
    if (sample.empty()) {
      continue;
    }
    slots_[i].state[kStartEntries] = static_cast<double>(slots_[i].entries());
    if (is_new(slots_[i])) {
      record_spread(slots_[i], sample);
    }
    displacements.gains[i] = 0;
    displacements.square_distances[i] = 0;
    displacements.square_sizes[i] =
        std::inner_product(sample.begin(), sample.end(), sample.begin(), 0.0) /
        static_cast<double>(sample.size());
  }
}

}  // namespace cacute::detail

#include "methods/stages/starts.h"

#include <c10/util/accumulate.h>

#include <algorithm>
#include <cmath>
#include <numeric>
#include <utility>

#include "libtorch/operators.h"
#include "methods/stages/layer_state.h"
#include "methods/stages/layer_structure.h"
#include "methods/step_size/guess.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

/// A layer that has moved, and was then resized, keeps its judgement.
bool is_unjudged(const StepRecord& record) {
  return record.is_new() || (record.start_entries == 0 && record.start_spread == 0);
}

bool is_new_matrix(const Layer& layer) {
  return is_unjudged(layer.record) && !layer.has_start && is_matrix(layer.shape);
}

std::vector<bool> lacking_starts(const Layers& layers) {
  std::vector<bool> lacking(layers.size());
  std::transform(layers.begin(), layers.end(), lacking.begin(),
                 [](const Layer& layer) { return !layer.has_start; });
  return lacking;
}

/// A part that has lost the layer's shape cannot be examined.
bool is_shapeless(const ParameterView& view) {
  return static_cast<std::size_t>(view.parameter.dim()) != view.shape().size();
}

at::Tensor votes_of(const ParameterViews& views, const Layers& layers) {
  if (std::none_of(layers.begin(), layers.end(), is_new_matrix)) {
    return {};
  }
  Tensors weights(views.size());
  for (std::size_t i = 0; i < views.size(); ++i) {
    weights[i] =
        is_new_matrix(layers[i]) && !is_shapeless(views[i]) ? views[i].value : at::Tensor();
  }
  return look_trained(weights, views.home());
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

void record_spread(StepRecord& record, const std::vector<double>& sample) {
  const auto count = static_cast<double>(sample.size());
  // From the first entry, so that a constant has no spread by rounding.
  const double origin = sample.front();
  const double shift = std::accumulate(sample.begin(), sample.end(), 0.0,
                                       [&](double sum, double x) { return sum + (x - origin); }) /
                       count;
  const double squares = std::accumulate(
      sample.begin(), sample.end(), 0.0,
      [&](double sum, double x) { return sum + (x - origin - shift) * (x - origin - shift); });
  record.start_spread = std::sqrt(squares / count);
  record.start_offset = std::abs(origin + shift);
}

/// If any layer has a vote, or cannot give one, the split ones are gathered, one at a time, and get
/// the answer of one process.
void record_votes(const ParameterViews& views, Layers& layers, const std::vector<double>& votes) {
  const bool has_vote = std::any_of(votes.begin(), votes.end(), [](double v) { return v > 0; });
  for (const std::size_t i : views.by_position()) {
    if (!is_new_matrix(layers[i])) {
      continue;
    }
    layers[i].record.came_trained = votes[i] > 0 ? 1 : 0;
    if (views[i].is_split() && (has_vote || is_shapeless(views[i]))) {
      const at::Tensor whole = dense_and_real(views[i].shard->gather());
      layers[i].record.came_trained = read(look_trained({whole}, whole.device()));
    }
  }
}

}  // namespace

NewStarts::NewStarts(ParameterViews& views, const Layers& layers, const Sharding* sharding)
    : views_(views),
      sharding_(sharding),
      lacks_start_(lacking_starts(layers)),
      reader_(views, lacks_start_),
      unread_votes_(votes_of(views, layers)),
      is_whole_(sharding == nullptr) {}

void NewStarts::receive(const std::vector<double>& sampled, std::vector<double> votes) {
  samples_ = reader_.finish(sampled);
  votes_ = std::move(votes);
  votes_.resize(views_.size());
}

std::vector<double> NewStarts::message() const {
  const std::vector<std::size_t> places = places_in_message(*sharding_);
  std::vector<double> message(places.back());
  for (std::size_t i = 0; i < views_.size(); ++i) {
    double* own = &message[places[views_[i].position]];
    *own = votes_[i];
    std::transform(samples_[i].begin(), samples_[i].end(), own + 1,
                   [&](double value) { return views_[i].weight() * value; });
  }
  return message;
}

void NewStarts::receive_sums(const std::vector<double>& sums) {
  const std::vector<std::size_t> places = places_in_message(*sharding_);
  for (std::size_t i = 0; i < views_.size(); ++i) {
    const double* own = &sums[places[views_[i].position]];
    votes_[i] = *own;
    std::copy_n(own + 1, samples_[i].size(), samples_[i].begin());
  }
  is_whole_ = true;
}

void NewStarts::record(Layers& layers, Figures& figures) {
  if (std::find(lacks_start_.begin(), lacks_start_.end(), true) == lacks_start_.end()) {
    return;
  }
  if (!is_whole_) {
    receive_sums(sharding_->sum(message()));
  }
  set_samples(views_, kStartSample, samples_);
  record_votes(views_, layers, votes_);
  for (std::size_t i = 0; i < views_.size(); ++i) {
    const std::vector<double>& sample = samples_[i];
    if (sample.empty()) {
      continue;
    }
    StepRecord& record = layers[i].record;
    if (is_unjudged(record)) {
      record_spread(record, sample);
    }
    figures[i].gain = 0;
    figures[i].distance = record.distance = 0;
    figures[i].size = record.size =
        std::sqrt(std::inner_product(sample.begin(), sample.end(), sample.begin(), 0.0) /
                  static_cast<double>(sample.size()));
    record.start_entries = static_cast<double>(layers[i].entries);
    layers[i].has_start = true;
  }
}

}  // namespace cacute::detail

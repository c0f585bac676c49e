#include "methods/stages/layer_state.h"

namespace cacute::detail {

StateLayout step_size_layout() {
  return {{kStepsTaken}, fields_of(kStepRecord), {&kStartSample}};
}

StateLayout averaging_layout() {
  return {{}, fields_of(kAverageRecord), {&kAverage, &kLastSample}};
}

Layers layers_of(const ParameterViews& views, bool averages, const Sharding* sharding) {
  Layers layers(views.size());
  for (std::size_t i = 0; i < views.size(); ++i) {
    const ParameterView& view = views[i];
    Layer& layer = layers[i];
    layer.shape = view.real_shape;
    layer.entries = view.entries;
    layer.group = view.group;
    layer.record = view.state.read(kStepRecord);
    // A tensor that was resized has none.
    layer.has_start = !layer.record.is_new() && view.state[kStartSample].defined() &&
                      layer.record.start_entries == static_cast<double>(view.entries);
    if (averages) {
      layer.average = view.state.read(kAverageRecord);
      // Under ZeRO, a rank may lack the empty tensor of another's parameter, and must decide alike.
      layer.has_average = view.state[kAverage].defined() || view.value.numel() == 0;
      layer.has_last_sample = sharding == nullptr && layer.average.keeps_sample != 0 &&
                              view.state[kLastSample].defined();
    }
  }
  return layers;
}

Layers resting_layers_of(const Sharding* sharding) {
  Layers layers;
  for (std::size_t i = 0; sharding != nullptr && i < sharding->resting.size(); ++i) {
    Layer& layer = layers.emplace_back();
    layer.shape = sharding->resting[i].shape;
    layer.record = record_in(sharding->resting[i].numbers, kStepRecord);
  }
  return layers;
}

void store(const Layers& layers, bool averages, ParameterViews& views) {
  for (std::size_t i = 0; i < views.size(); ++i) {
    views[i].state.write(kStepRecord, layers[i].record);
    if (averages) {
      views[i].state.write(kAverageRecord, layers[i].average);
    }
  }
}

void keep_last_samples(ParameterViews& views, Layers& layers, const Sharding* sharding) {
  // Allocate the sample though shards do not use it: a distributed checkpoint fails on a missing
  // key.
  const Tensors samples = views.state(kLastSample);
  if (sharding == nullptr) {
    copy_samples(views, samples);
  }
  for (Layer& layer : layers) {
    layer.average.keeps_sample = sharding == nullptr ? 1 : 0;
  }
}

}  // namespace cacute::detail

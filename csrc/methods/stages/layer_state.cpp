#include "methods/stages/layer_state.h"

namespace cacute::detail {

StateLayout step_size_layout() {
  return StateLayout{fields_of(kStepRecord), {&kStartSample}} +
         StateLayout{fields_of(kGradientRecord), {}};
}

StateLayout averaging_layout() {
  return {fields_of(kAverageRecord),
          {&kGap, &kFingerprint, &kLoadedAverage, &kLoadedTrainingValues}};
}

Layers layers_of(const ParameterViews& views, bool averages) {
  Layers layers(views.size());
  for (std::size_t i = 0; i < views.size(); ++i) {
    const ParameterView& view = views[i];
    Layer& layer = layers[i];
    layer.shape = view.real_shape;
    layer.entries = view.entries;
    layer.group = view.group;
    layer.is_float64 = view.value.scalar_type() == at::kDouble;
    layer.record = view.state.read(kStepRecord);
    layer.gradients = view.state.read(kGradientRecord);
    // A tensor that was resized has none.
    layer.has_start = !layer.record.is_new() && view.state[kStartSample].defined() &&
                      layer.record.start_entries == static_cast<double>(view.entries);
    if (averages) {
      layer.average = view.state.read(kAverageRecord);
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
    views[i].state.write(kGradientRecord, layers[i].gradients);
    if (averages) {
      views[i].state.write(kAverageRecord, layers[i].average);
    }
  }
}

}  // namespace cacute::detail

#pragma once

// The state of the Adam family that does not depend on the direction, and its numbers as `Layer`s.

#include <array>

#include "methods/step_size/layer.h"
#include "tensors/parameter_views.h"
#include "tensors/samples.h"

namespace cacute::detail {

inline constexpr std::array<RecordField<StepRecord>, 16> kStepRecord{{
    {{"step", IfMissing::Refuse}, &StepRecord::step},
    {{"lr_sum"}, &StepRecord::lr_sum},
    {{"first_size"}, &StepRecord::first_size},
    {{"first_offset"}, &StepRecord::first_offset},
    {{"came_trained"}, &StepRecord::came_trained},
    {{"start_entries"}, &StepRecord::start_entries},
    {{"gain"}, &StepRecord::gain},
    {{"harm"}, &StepRecord::harm},
    {{"overall_gain"}, &StepRecord::overall_gain},
    {{"overall_harm"}, &StepRecord::overall_harm},
    {{"measured_steps"}, &StepRecord::measured_steps},
    {{"trust"}, &StepRecord::trust},
    {{"proven_step"}, &StepRecord::proven_step},
    {{"size"}, &StepRecord::size},
    {{"distance"}, &StepRecord::distance},
    {{"last_move"}, &StepRecord::last_move},
}};
inline constexpr const NumberField& kStepCount = kStepRecord[0].field;

inline constexpr std::array<RecordField<AverageRecord>, 5> kAverageRecord{{
    {{"holds_average"}, &AverageRecord::holds_average},
    {{"average_weight"}, &AverageRecord::average_weight},
    {{"expected_gap"}, &AverageRecord::expected_gap},
    {{"gap_leeway"}, &AverageRecord::gap_leeway},
    {{"keeps_sample"}, &AverageRecord::keeps_sample},
}};

/// The sampled values at the start. One that was not finite, as in a mask, counts as 0.
inline constexpr TensorField kStartSample =
    TensorField::replicated("start_sample", sample_shape, IfMissing::Remake);
/// The point that the parameter does not hold: the average in train mode, and y in eval mode.
inline constexpr TensorField kAverage = TensorField::like_parameter("average", IfMissing::Remake);
/// The sampled values as the optimizer last left them.
inline constexpr TensorField kLastSample =
    TensorField::replicated("last_sample", sample_shape, IfMissing::Remake);

/// How many steps the whole method has taken.
inline constexpr const char* kStepsTaken = "steps";

StateLayout step_size_layout();
StateLayout averaging_layout();

/// They refer to the views' shapes. `sharding` may be null.
Layers layers_of(const ParameterViews& views, bool averages, const Sharding* sharding);
Layers resting_layers_of(const Sharding* sharding);
/// Writes the records into the views' states.
void store(const Layers& layers, bool averages, ParameterViews& views);

/// Must follow each write to averaged values. Shards would need a message to keep their copies of a
/// sample equal, so they keep none, and go by their gaps alone.
void keep_last_samples(ParameterViews& views, Layers& layers, const Sharding* sharding);

}  // namespace cacute::detail

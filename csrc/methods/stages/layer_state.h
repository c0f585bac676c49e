#pragma once

// The state of the Adam family that does not depend on the direction, and its numbers as `Layer`s.

#include <array>

#include "methods/step_size/layer.h"
#include "tensors/parameter_views.h"
#include "tensors/samples.h"

namespace cacute::detail {

inline constexpr std::array<RecordField<StepRecord>, 17> kStepRecord{{
    {{"step", IfMissing::Refuse}, &StepRecord::step},
    {{"lr_sum"}, &StepRecord::lr_sum},
    {{"peak_lr"}, &StepRecord::peak_lr},
    {{"start_spread"}, &StepRecord::start_spread},
    {{"start_offset"}, &StepRecord::start_offset},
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

inline constexpr std::array<RecordField<GradientRecord>, 3> kGradientRecord{{
    {{"gradient_mean_square"}, &GradientRecord::mean_square},
    {{"usual_gradient_square"}, &GradientRecord::usual_square},
    {{"moment_factor"}, &GradientRecord::moment_factor},
}};
inline constexpr const NumberField& kMeanSquare = kGradientRecord[0].field;

inline constexpr std::array<RecordField<AverageRecord>, 6> kAverageRecord{{
    {{"average_weight"}, &AverageRecord::average_weight},
    {{"last_rate"}, &AverageRecord::last_rate},
    {{"eval_gain"}, &AverageRecord::eval_gain},
    {{"eval_harm"}, &AverageRecord::eval_harm},
    {{"usual_doubt"}, &AverageRecord::usual_doubt},
    {{"calm"}, &AverageRecord::calm},
}};

/// The sampled values at the start. One that was not finite, as in a mask, counts as 0.
inline constexpr TensorField kStartSample =
    TensorField::replicated("start_sample", sample_shape, IfMissing::Remake);
/// kernels/edits.h describes these. They are the same in either mode.
inline constexpr TensorField kGap = TensorField::like_parameter("gap", Content::Numbers);
inline constexpr TensorField kFingerprint =
    TensorField::like_parameter("fingerprint", Content::Codes);
/// Format version 3 has the point that the model did not hold. The weights may be loaded after the
/// optimizer, so it becomes a gap only when the mode is first asked for.
inline constexpr TensorField kLoadedAverage =
    TensorField::like_parameter("average", Content::Loaded);
inline constexpr TensorField kLoadedTrainingValues =
    TensorField::like_parameter("training_values", Content::Loaded);

/// How many steps the whole method has taken.
inline constexpr const char* kStepsTaken = "steps";

StateLayout step_size_layout();
StateLayout averaging_layout();

/// They refer to the views' shapes.
Layers layers_of(const ParameterViews& views, bool averages);
/// `sharding` may be null.
Layers resting_layers_of(const Sharding* sharding);
/// Writes the records into the views' states.
void store(const Layers& layers, bool averages, ParameterViews& views);

}  // namespace cacute::detail

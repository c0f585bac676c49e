#pragma once

// The first stage of a step: one pass over the gradients, a look at the samples, and one read.

#include <optional>
#include <vector>

#include "drivers/mini_batch_step.h"
#include "methods/step_size/adam_settings.h"
#include "methods/step_size/layer.h"

namespace cacute::detail {

struct Measurement {
  /// Set if the step ends here.
  std::optional<Status> status;
  Figures figures;
};

/// It also records the start of each layer that lacks one. The step must be open.
Measurement measure(MiniBatchStep& step, Layers& layers, const AdamGroups& groups);

/// Forgets all about these layers, and records their starts again, with a read of its own.
void start_anew(const std::vector<std::size_t>& chosen, MiniBatchStep& step, Layers& layers,
                Figures& figures);

}  // namespace cacute::detail

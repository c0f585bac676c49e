#pragma once

#include <c10/util/FunctionRef.h>
#include <cacute/batches.h>

#include "optimizer/groups.h"

namespace cacute::detail {

/// Calls `take_step` on the batches. If a closure gives an empty parameter its entries, as a lazy
/// module's first call does, the step is broken off and taken again.
at::Tensor restarting_for_lazy_parameters(const Groups& groups, const Batches& batches,
                                          c10::function_ref<at::Tensor(const Batches&)> take_step);

}  // namespace cacute::detail

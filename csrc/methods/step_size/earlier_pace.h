#pragma once

#include "tensors/slots.h"

namespace cacute::detail {

/// Has each slot whose state is of format version 2 go on at the step size that it had. A step does
/// this, and not the load, since some wrappers put a saved state in place without a call.
void keep_earlier_pace(Slots& slots);

}  // namespace cacute::detail

#pragma once

#include "core.h"

namespace cacute {

/// Gives Python's `Core` what a `state_dict` needs.
void add_saving(py::class_<Core>& core);

}  // namespace cacute

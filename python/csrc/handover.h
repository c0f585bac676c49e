#pragma once

#include <pybind11/pybind11.h>

namespace cacute {

/// Adds `taken_over`, `groups_for_adamw` and `state_for_adamw`.
void add_handover(pybind11::module_& extension);

}  // namespace cacute

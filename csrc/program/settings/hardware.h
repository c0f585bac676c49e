#pragma once

#include <c10/core/TensorOptions.h>

#include "program/settings/train_settings.h"

namespace cacute::cli {

/// Sets the threads, and says clearly if the device is not there.
at::TensorOptions select_hardware(const Hardware& hardware, at::ScalarType default_type);

}  // namespace cacute::cli

#pragma once

// Python's closures as the core's, and what their exceptions mean.

#include <cacute/batches.h>

#include <exception>

#include "core.h"
#include "gradients/failures.h"

namespace cacute {

/// Whether the type of a Python exception shows that it has another cause.
bool rules_out(const std::exception& error, detail::Cause cause);

/// For a closure that returns residuals or their Jacobian.
Batches::Closure to_residual_closure(const py::object& given);
/// From Python's `Batches`.
Batches to_batches(const Core& core, const py::handle& given);

}  // namespace cacute

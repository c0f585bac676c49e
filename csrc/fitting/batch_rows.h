#pragma once

#include "fitting/fit_problems.h"

namespace cacute::detail {

/// Refuses a batch in which a fit's residuals depend on which other fits the function is given. It
/// asks the first chunk, and then parts of it.
void check_rows_are_independent(FitProblems& problems);

}  // namespace cacute::detail

#include "fitting/batch_rows.h"

#include <cmath>

#include "base/errors.h"
#include "jacobians/derivative_check.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {

void check_rows_are_independent(FitProblems& problems) {
  // The answer is the same for any number of fits, and only so many are worth their time.
  constexpr std::int64_t kMostAskedFits = 512;
  const std::int64_t count =
      std::min({problems.form().fits(), problems.fits_in_chunk(), kMostAskedFits});
  if (count < 2) {
    return;
  }
  const Fits all = all_fits(count);
  Recorder whole = problems.recorder_for(all);
  const at::Tensor starts = rows_of(problems.starts(), all);
  // Starts are often equal, which would hide a read of another row.
  const at::Tensor x = point_beside(whole, starts);
  const at::Tensor together = whole.try_at(x, starts, /*needs_graph=*/false);
  // The rounding of a residual goes with the terms in it, which its change shows.
  const at::Tensor sizes = (together.abs() + (together - whole.at(starts, false).residuals()).abs())
                               .nan_to_num(0.0, 0.0, 0.0)
                               .amax(1, true);
  const Fits odd = fits_where(all, [](std::int64_t fit) { return fit % 2 == 1; });
  for (const Fits& part : {Fits{0}, odd}) {
    const at::Tensor apart = whole.of(part).try_at(rows_of(x, part), rows_of(starts, part), false);
    const at::Tensor differs = (apart - rows_of(together, part))
                                   .abs()
                                   .gt(rows_of(sizes, part) * (10 * std::sqrt(whole.epsilon())));
    if (const Fits rows = places_of_marks(differs.any(1)); !rows.empty()) {
      refuse(
          "{}: the fits of a batch must be independent, but the residuals of fit {} change with "
          "the other fits that the function is given. It may read another row of x or of args, as "
          "a mean over all rows does. Or args holds an array that all fits share, which is cut by "
          "rows like the others: let the function capture that",
          problems.form().caller(), part[rows[0]]);
    }
  }
}

}  // namespace cacute::detail

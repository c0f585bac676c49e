#include "inference/refit.h"

#include <cacute/report.h>

#include "libtorch/operators.h"
#include "objectives/domain.h"

namespace cacute::detail {

void Refitted::append(const Refitted& more) {
  x = x.defined() ? at::cat({x, more.x}) : more.x;
  summaries.insert(summaries.end(), more.summaries.begin(), more.summaries.end());
}

Refitted one_by_one(const at::Tensor& starts,
                    const std::function<Refitted(const at::Tensor&)>& fit) {
  Refitted ends;
  for (const at::Tensor& row : starts.split(1)) {
    ends.append(fit(row));
  }
  return ends;
}

Refitted try_refit(const Refit& refit, const at::Tensor& starts, const Fits& fits,
                   std::optional<std::int64_t> held) {
  Refitted ends;
  if (!domain_error_of([&] { ends = refit(starts, fits, held); }, [] {})) {
    return ends;
  }
  if (fits.size() == 1) {
    return {starts, {{StepReport::kUnknown, StepReport::kUnknown, 0, 1, false}}};
  }
  const std::int64_t half = starts.size(0) / 2;
  ends = try_refit(refit, starts.slice(0, 0, half), {fits.begin(), fits.begin() + half}, held);
  ends.append(try_refit(refit, starts.slice(0, half), {fits.begin() + half, fits.end()}, held));
  return ends;
}

}  // namespace cacute::detail

#include "fitting/calls/results.h"

#include <ATen/core/grad_mode.h>

#include "fitting/endings.h"
#include "gradients/gradient_graph.h"
#include "libtorch/operators.h"

namespace cacute::detail {

Starts restarted(const StartForm& form, const Starts& base, const at::Tensor& rows,
                 const Fits& fits, std::optional<std::int64_t> held) {
  const at::Tensor given = form.rounded(beside(rows, base.rows));
  Starts starts{base.limits.project(with_rows(base.rows, fits, given)), base.limits};
  if (held) {
    const Limits& limits = starts.limits = base.limits.or_infinite(base.rows);
    limits.lower.select(1, *held).copy_(starts.rows.select(1, *held));
    limits.upper.select(1, *held).copy_(starts.rows.select(1, *held));
  }
  return starts;
}

BestStarts search_starts(const StartForm& form, const Starts& first, const FitOptions& options,
                         const Refit& refit) {
  const at::Tensor starts =
      drawn_starts(on_host(first.rows), first.limits.on_host(), options.starts, options.seed);
  Refitted ends;
  if (!form.is_batch()) {
    ends = try_refit(refit, starts.squeeze(1), all_fits(options.starts), std::nullopt);
  }
  ProgressLines lines(options);
  for (std::int64_t start = 0; form.is_batch() && start < options.starts; ++start) {
    // An error at the user's own start is theirs to see.
    const Fits all = all_fits(form.fits());
    ends.append(start == 0 ? refit(starts[0], all, std::nullopt)
                           : try_refit(refit, starts[start], all, std::nullopt));
    lines.show(start + 1, options.starts, "starts");
  }
  return best_of(ends, form.fits(), epsilon(form.type()));
}

FitSetting setting_of(const FitOptions& options) {
  FitSetting setting;
  setting.names = options.names;
  setting.lower_bound = options.lower_bound;
  setting.upper_bound = options.upper_bound;
  setting.starts = options.starts;
  return setting;
}

bool needs_gradient(const FitOptions& options, bool function_needs_it) {
  return at::GradMode::is_enabled() &&
         (function_needs_it || has_graph(options.lower_bound) || has_graph(options.upper_bound));
}

Stationary stationary_at(const StartForm& form, const at::Tensor& x, const Limits& limits,
                         const FitOptions& options) {
  Stationary point{};
  point.x = x;
  point.is_at_lower = limits.exist() ? x.eq(limits.lower) : at::zeros_like(x, at::kBool);
  point.is_at_upper = limits.exist() ? x.eq(limits.upper) : point.is_at_lower;
  const auto with_graph = [&](const at::Tensor& rows, const at::Tensor& given) {
    return has_graph(given) ? rows + form.spread((given - given.detach()).nan_to_num()) : rows;
  };
  point.bounds = {with_graph(limits.lower, options.lower_bound),
                  with_graph(limits.upper, options.upper_bound)};
  return point;
}

}  // namespace cacute::detail

#include <cacute/methods/caculbfgs.h>

#include "base/bound_options.h"
#include "base/errors.h"
#include "methods/quasi_newton/iterations.h"
#include "methods/quasi_newton/lbfgs_memory.h"

namespace cacute {

OptionSet::Scope CaCuLBFGSOptions::scope_of(std::string_view name) const {
  return detail::is_bound_option(name) ? Scope::Group : OptionSet::scope_of(name);
}

void CaCuLBFGSOptions::check_for(std::int64_t /*parameters*/) const {
  if (lower_bound() > upper_bound()) {
    detail::refuse("CaCuLBFGS: lower_bound must not exceed upper_bound, got {} and {}",
                   lower_bound(), upper_bound());
  }
}

detail::Opening CaCuLBFGS::opening(const detail::Step& step) const {
  return quasi_newton_opening(step, step.state().tensor("pairs").defined());
}

detail::Move CaCuLBFGS::advance(detail::Step& step) const {
  detail::LbfgsMemory memory(step.state(), options().history_size(), step.start().x.numel(),
                             step.landscape().box().has_bounds());
  return iterate(step, memory, options());
}

}  // namespace cacute

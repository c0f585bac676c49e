#include <cacute/methods/cacusoap.h>

#include "methods/mini_batch/directed_step.h"
#include "methods/soap/soap_direction.h"
#include "methods/step_size/step_size_rule.h"

namespace cacute {

const detail::StateLayout& CaCuSOAP::state_layout() const {
  static const detail::DirectedLayout layout(detail::SoapDirection::state_layout());
  return layout.of(param_groups());
}

detail::Move CaCuSOAP::update(detail::InPlaceStep& step) const {
  detail::SoapDirection direction(step, options().refresh_interval());
  return take_directed_step(step, direction, detail::Decay::Decoupled);
}

bool CaCuSOAP::evaluates_once(const detail::State& state) const {
  return !options().stay_finite() && !detail::StepSizeRule::is_curvature_due(param_groups(), state);
}

}  // namespace cacute

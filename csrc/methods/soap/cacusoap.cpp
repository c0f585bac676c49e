#include <cacute/methods/cacusoap.h>

#include "methods/soap/soap_direction.h"
#include "methods/stages/directed_step.h"

namespace cacute {

const detail::StateLayout& CaCuSOAP::state_layout() const {
  static const detail::DirectedLayout layout(detail::SoapDirection::state_layout());
  return layout.of(detail::adam_settings<OptionsType>(param_groups()));
}

detail::Move CaCuSOAP::update(detail::MiniBatchStep& step) const {
  const detail::AdamGroups groups = detail::adam_settings<OptionsType>(param_groups());
  detail::SoapDirection direction(step, groups);
  return take_directed_step(step, groups, direction);
}

}  // namespace cacute

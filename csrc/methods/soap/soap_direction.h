#pragma once

#include <vector>

#include "methods/mini_batch/adam_direction.h"
#include "methods/soap/bases.h"

namespace cacute::detail {

/// Adam's direction in each matrix's bases, and in its own coordinates for any other tensor. The
/// groups must have CaCuSOAP's options.
class SoapDirection : public AdamDirection {
 public:
  using AdamDirection::AdamDirection;

  static StateLayout state_layout() { return AdamDirection::state_layout() + layout_of_bases(); }

  void prepare(const Plan& plan) override;
  std::vector<Tensors> written_state() const override;

 private:
  std::vector<bool> move_rotated(const std::vector<Operands>& operands) override;
  double age_of(const ParameterView& view) const override { return age_of_moments(view); }

  std::vector<RotatedView> rotated_;
};

}  // namespace cacute::detail

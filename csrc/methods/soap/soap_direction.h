#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "methods/mini_batch/adam_direction.h"
#include "methods/soap/bases.h"

namespace cacute::detail {

/// Adam's direction in each matrix's `Bases`, and in its own coordinates for any other tensor. The
/// groups must have CaCuSOAP's options.
class SoapDirection : public AdamDirection {
 public:
  static StateLayout state_layout() {
    return AdamDirection::state_layout() + Bases::state_layout();
  }

  SoapDirection(InPlaceStep& step, const AdamGroups& groups, std::int64_t refresh_interval)
      : AdamDirection(step, groups), refresh_interval_(refresh_interval) {}

  void prepare(const Plan& plan) override;
  std::vector<Tensors> written_state() const override;
  /// Refreshes the bases that are due.
  void finish() override;

 private:
  std::vector<bool> move_rotated(const std::vector<Operands>& operands) override;
  void carry(std::size_t view, double factor) const override;
  double age_of(const ParameterView& view) const override;

  std::int64_t refresh_interval_;
  std::unique_ptr<Bases> bases_;
};

}  // namespace cacute::detail

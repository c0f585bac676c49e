#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "methods/mini_batch/adam_direction.h"
#include "methods/soap/bases.h"

namespace cacute::detail {

/// Adam's direction in each matrix's `Bases`, and in its own coordinates for any other tensor. The
/// method must also have the option `block_size`, and a decay that is no term of the loss.
class SoapDirection : public AdamDirection {
 public:
  static StateLayout state_layout() {
    return AdamDirection::state_layout() + Bases::state_layout();
  }

  SoapDirection(InPlaceStep& step, std::int64_t refresh_interval)
      : AdamDirection(step), step_(step), refresh_interval_(refresh_interval) {}

  bool prepare(const std::vector<double>& paces) override;
  std::vector<Tensors> written_state() const override;
  /// Refreshes the bases that are due.
  void finish() override;

 private:
  Rotation* rotation() const override { return bases_.get(); }
  double age_of(const Slot& slot) const override;

  InPlaceStep& step_;
  std::int64_t refresh_interval_;
  std::unique_ptr<Bases> bases_;
};

}  // namespace cacute::detail

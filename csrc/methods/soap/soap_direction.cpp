#include "methods/soap/soap_direction.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "methods/soap/refresh.h"
#include "methods/soap/rotated_step.h"

namespace cacute::detail {
namespace {

/// Moments this far below ε change no step by as much as a part in a thousand.
kernels::PackingScalars<double> negligible_in(const Operands& own) {
  const double least_normal = own.mean.scalar_type() == at::kDouble
                                  ? std::numeric_limits<double>::min()
                                  : std::numeric_limits<float>::min();
  const double least_square = own.adam.eps * own.adam.eps * own.adam.rest2 * 1e-6;
  return {1, 0, own.adam.eps * own.adam.rest1 * 1e-6, std::max(least_square, least_normal)};
}

}  // namespace

void SoapDirection::prepare(const Plan& plan) {
  rotated_ = prepare_bases(step().views(), step().sharding());
  AdamDirection::prepare(plan);
}

std::vector<bool> SoapDirection::move_rotated(const std::vector<Operands>& operands) {
  std::vector<bool> is_rotated(operands.size());
  std::vector<RotatedLayer> layers;
  layers.reserve(rotated_.size());
  for (const RotatedView& one : rotated_) {
    is_rotated[one.view] = true;
    RotatedLayer& layer = layers.emplace_back(one.layer);
    layer.operands = operands[one.view];
    layer.operands.packing = negligible_in(layer.operands);
    layer.schedule.has_gradient = step().gradient_squares()[one.view] > 0;
    if (const double factor = carry_of(one.view); factor != 1) {
      layer.statistics.mul_(factor).mul_(factor);
    }
  }
  work_on_whole(layers, step().sharding(), [](const std::vector<Stack>& stacks) {
    take_rotated_steps(stacks);
    refresh_due_bases(stacks);
  });
  return is_rotated;
}

std::vector<Tensors> SoapDirection::written_state() const {
  std::vector<Tensors> written = AdamDirection::written_state();
  Tensors& factors = written.emplace_back();
  for (const RotatedView& one : rotated_) {
    factors.insert(factors.end(), {one.layer.bases, one.layer.statistics});
  }
  return written;
}

}  // namespace cacute::detail

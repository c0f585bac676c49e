#include "tensors/sharding.h"

#include <cmath>

#include "base/errors.h"
#include "tensors/slots.h"

namespace cacute::detail {
namespace {

// A message is the totals, then a row for each parameter. Its length does not depend on the slots,
// so that ranks which disagree get an error, and do not hang.
enum Total : std::uint8_t { kGradientSquare, kLoss, kTotals };
enum Column : std::uint8_t { kHasSlot, kValueSquare, kMethodFigure, kColumns };

std::size_t row_of(std::size_t position) {
  return kTotals + kColumns * position;
}

void check_same_slots(const std::vector<double>& sums, const Sharding& sharding) {
  for (std::size_t position = 0; position < sharding.shards.size(); ++position) {
    const double ranks = sums[row_of(position) + kHasSlot];
    if (ranks != 0 && ranks != static_cast<double>(sharding.ranks)) {
      refuse(
          "cacute: parameter {} has a gradient and an lr above 0 on {} of {} ranks. Beside sharded "
          "parameters, it needs them on all or none; or give it an optimizer of its own",
          position, ranks, sharding.ranks);
    }
  }
}

}  // namespace

StartFigures over_all_ranks(StartFigures own, const Slots& slots, const Sharding& sharding) {
  std::vector<double> message(row_of(sharding.shards.size()));
  message[kGradientSquare] = own.gradient_norm * own.gradient_norm;
  message[kLoss] = own.loss;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    double* row = &message[row_of(slots[i].position)];
    const double norm = own.value_norms.empty() ? 0 : own.value_norms[i];
    row[kHasSlot] = 1;
    row[kValueSquare] = slots[i].weight() * norm * norm;
    row[kMethodFigure] = own.method_figures.empty() ? 0 : slots[i].weight() * own.method_figures[i];
  }

  const std::vector<double> sums = sharding.sum(message);
  check_same_slots(sums, sharding);
  own.gradient_norm = std::sqrt(sums[kGradientSquare]);
  own.loss = sums[kLoss];
  for (std::size_t i = 0; i < own.value_norms.size(); ++i) {
    own.value_norms[i] = std::sqrt(sums[row_of(slots[i].position) + kValueSquare]);
  }
  for (std::size_t i = 0; i < own.method_figures.size(); ++i) {
    own.method_figures[i] = sums[row_of(slots[i].position) + kMethodFigure];
  }
  return own;
}

}  // namespace cacute::detail

#include "tensors/sharding.h"

#include <cmath>

#include "base/errors.h"
#include "tensors/parameter_views.h"

namespace cacute::detail {
namespace {

// A message is the totals, then lists with a number for each parameter, of which the first counts
// its views. The length does not depend on the views, so that ranks which disagree get an error,
// and do not hang.
enum Total : std::uint8_t { kGradientSquare, kLoss, kTotals };

void check_same_views(const std::vector<double>& sums, const Sharding& sharding) {
  for (std::size_t position = 0; position < sharding.shards.size(); ++position) {
    const double ranks = sums[kTotals + position];
    if (ranks != 0 && ranks != static_cast<double>(sharding.ranks)) {
      refuse(
          "cacute: parameter {} has a gradient and an lr above 0 on {} of {} ranks. Beside sharded "
          "parameters, it needs them on all or none; or give it an optimizer of its own",
          position, ranks, sharding.ranks);
    }
  }
}

}  // namespace

StartFigures over_all_ranks(StartFigures own, const ParameterViews& views,
                            const Sharding& sharding) {
  const auto place = [&](std::size_t list, std::size_t view) {
    return kTotals + list * sharding.shards.size() + views[view].position;
  };
  std::vector<double> message(kTotals + (1 + own.by_view.size()) * sharding.shards.size());
  message[kGradientSquare] = own.gradient_norm * own.gradient_norm;
  message[kLoss] = own.loss;
  for (std::size_t i = 0; i < views.size(); ++i) {
    message[place(0, i)] = 1;
    for (std::size_t list = 0; list < own.by_view.size(); ++list) {
      message[place(1 + list, i)] = own.by_view[list][i];
    }
  }
  message.insert(message.end(), own.rider.begin(), own.rider.end());

  const std::vector<double> sums = sharding.sum(message);
  own.rider.assign(sums.end() - static_cast<std::ptrdiff_t>(own.rider.size()), sums.end());
  check_same_views(sums, sharding);
  own.gradient_norm = std::sqrt(sums[kGradientSquare]);
  own.loss = sums[kLoss];
  for (std::size_t list = 0; list < own.by_view.size(); ++list) {
    for (std::size_t i = 0; i < views.size(); ++i) {
      own.by_view[list][i] = sums[place(1 + list, i)];
    }
  }
  return own;
}

}  // namespace cacute::detail

#include "methods/soap/soap_direction.h"

#include <c10/util/Exception.h>

#include <map>

namespace cacute::detail {
namespace {

/// The first bases are far off, so all are refreshed after each of so many steps.
constexpr std::int64_t kFirstSteps = 4;
/// Matrices of one shape are refreshed together, up to so many entries.
constexpr std::int64_t kEntriesRefreshedTogether = std::int64_t{1} << 22;

/// Numbers the sets that are refreshed together, so that each gets a step of its own. It depends on
/// the whole shapes and their order alone, and so not on devices or ranks.
std::vector<std::int64_t> turns_to_refresh(const Slots& slots, const Bases& bases) {
  struct OpenSet {
    std::int64_t turn = 0;
    std::int64_t room = 0;
  };
  std::map<decltype(BlockedShape().key()), OpenSet> open;
  std::vector<std::int64_t> turns(slots.size());
  std::int64_t count = 0;
  for (const std::size_t i : slots.by_position()) {
    const BlockedShape& shape = bases.shape_of(i);
    OpenSet& set = open[shape.key()];
    if (shape.entries() > set.room) {
      set = {count++, kEntriesRefreshedTogether};
    }
    set.room -= shape.entries();
    turns[i] = set.turn;
  }
  return turns;
}

}  // namespace

bool SoapDirection::prepare(const std::vector<double>& paces) {
  bases_ = std::make_unique<Bases>(step_.slots(), step_.sharding());
  if (bases_->has_unfit_shard()) {
    TORCH_WARN_ONCE(
        "CaCuSOAP: this wrapper does not split some matrices by whole rows, so those take Adam's "
        "direction. Under fully_shard or ZeroRedundancyOptimizer, all take SOAP's.");
  }
  return AdamDirection::prepare(paces);
}

double SoapDirection::age_of(const Slot& slot) const {
  return Bases::age_of(slot) > 0 ? Bases::age_of(slot) : slot.state[kStepCount];
}

std::vector<Tensors> SoapDirection::written_state() const {
  std::vector<Tensors> written = AdamDirection::written_state();
  written.push_back(bases_->statistics());
  return written;
}

void SoapDirection::finish() {
  bases_->share_statistics();
  const Slots& slots = step_.slots();
  const std::vector<std::int64_t> turns = turns_to_refresh(slots, *bases_);
  std::vector<bool> is_due(slots.size());
  for (std::size_t i = 0; i < slots.size(); ++i) {
    const auto age = static_cast<std::int64_t>(Bases::age_of(slots[i]));
    is_due[i] = age <= kFirstSteps || (age + turns[i]) % refresh_interval_ == 0;
  }
  bases_->refresh(is_due, moments());
}

}  // namespace cacute::detail

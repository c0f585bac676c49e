#include "methods/soap/soap_direction.h"

#include <c10/util/Exception.h>

#include <map>
#include <utility>

#include "passes/tensor_list.h"

namespace cacute::detail {
namespace {

/// The first bases are far off, so all are refreshed after each of so many steps.
constexpr std::int64_t kFirstSteps = 4;
/// Matrices of one shape are refreshed together, up to so many entries.
constexpr std::int64_t kEntriesRefreshedTogether = std::int64_t{1} << 22;

/// Numbers the sets that are refreshed together, so that each gets a step of its own. It depends on
/// the whole shapes and their order alone, and so not on devices or ranks.
std::vector<std::int64_t> turns_to_refresh(const ParameterViews& views, const Bases& bases) {
  struct OpenSet {
    std::int64_t turn = 0;
    std::int64_t room = 0;
  };
  std::map<decltype(BlockedShape().key()), OpenSet> open;
  std::vector<std::int64_t> turns(views.size());
  std::int64_t count = 0;
  for (const std::size_t i : views.by_position()) {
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

void SoapDirection::prepare(const Plan& plan) {
  bases_ = std::make_unique<Bases>(step().views(), step().sharding());
  if (bases_->has_unfit_shard()) {
    TORCH_WARN_ONCE(
        "CaCuSOAP: this wrapper does not split some matrices by whole rows, so those take Adam's "
        "direction. Under fully_shard or ZeroRedundancyOptimizer, all take SOAP's.");
  }
  AdamDirection::prepare(plan);
}

void SoapDirection::carry(std::size_t view, double factor) const {
  AdamDirection::carry(view, factor);
  if (const at::Tensor& statistics = bases_->statistics()[view]; statistics.defined()) {
    statistics.mul_(factor).mul_(factor);
  }
}

std::vector<bool> SoapDirection::move_rotated(const std::vector<Operands>& operands) {
  const ParameterViews& views = step().views();
  std::vector<bool> is_turned(views.size());
  for (const Pack& pack : views.packs()) {
    std::vector<std::size_t> turned;
    for (std::size_t i = 0; i < pack.count; ++i) {
      if (bases_->turns(pack.first + i)) {
        turned.push_back(i);
        is_turned[pack.first + i] = true;
      }
    }
    if (turned.empty()) {
      continue;
    }
    // The rotated gradients are temporaries, and become the steps.
    const ScalarList weights =
        multi::scalars(pack.of(operands), [](const Operands& one) { return one.adam.weight; });
    Tensors steps = bases_->forward(pack, (weights * TensorList{views.gradients(pack)}).tensors);
    bases_->observe(pack, steps);
    std::vector<Operands> of_moments(turned.size());
    for (std::size_t k = 0; k < turned.size(); ++k) {
      const Operands& own = operands[pack.first + turned[k]];
      of_moments[k].value = of_moments[k].gradient = steps[turned[k]];
      of_moments[k].mean = own.mean;
      of_moments[k].mean_square = own.mean_square;
      of_moments[k].adam = own.adam;
      of_moments[k].adam.weight = 1;
    }
    run(Pass::AdamSteps, std::exchange(of_moments, {}));
    steps = bases_->backward(pack, std::move(steps));
    std::vector<Operands> of_values;
    for (const std::size_t i : turned) {
      of_values.emplace_back(operands[pack.first + i]).steps = steps[i];
    }
    run(Pass::Descend, of_values);
  }
  return is_turned;
}

double SoapDirection::age_of(const ParameterView& view) const {
  return Bases::age_of(view) > 0 ? Bases::age_of(view) : view.state[kStepCount];
}

std::vector<Tensors> SoapDirection::written_state() const {
  std::vector<Tensors> written = AdamDirection::written_state();
  written.push_back(bases_->statistics());
  return written;
}

void SoapDirection::finish() {
  bases_->share_statistics();
  const ParameterViews& views = step().views();
  const std::vector<std::int64_t> turns = turns_to_refresh(views, *bases_);
  std::vector<bool> is_due(views.size());
  for (std::size_t i = 0; i < views.size(); ++i) {
    const auto age = static_cast<std::int64_t>(Bases::age_of(views[i]));
    is_due[i] = age <= kFirstSteps || (age + turns[i]) % refresh_interval_ == 0;
  }
  bases_->refresh(is_due, moments());
}

}  // namespace cacute::detail

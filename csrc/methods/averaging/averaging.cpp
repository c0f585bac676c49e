#include "methods/averaging/averaging.h"

#include "kernels/formulas.h"
#include "methods/averaging/outside_changes.h"

namespace cacute::detail {
namespace {

/// A larger share counts as 1. From twice `kGapOverLead` on, weights that a user clips after each
/// step would make the average swing wider and wider.
constexpr double kLargestShare = 1.5 * kernels::kGapOverLead;

}  // namespace

std::vector<double> choose_shares(Layers& layers, const Figures& figures,
                                  const AdamGroups& groups) {
  const std::vector<bool> changed = changed_from_outside(layers, figures);
  std::vector<double> shares(layers.size());
  for (std::size_t i = 0; i < layers.size(); ++i) {
    // Later steps are better, and under a schedule the shorter ones add less.
    const double rate = groups[layers[i].group].rate;
    const double weight = layers[i].record.step * rate * rate;
    double& total = layers[i].average.average_weight;
    total = (changed[i] ? 0 : total) + weight;
    const bool starts_anew = !layers[i].has_average || weight >= kLargestShare * total;
    shares[i] = starts_anew ? 1 : weight / total;
  }
  return shares;
}

}  // namespace cacute::detail

#pragma once

#include <cacute/options.h>
#include <torch/optim/optimizer.h>

#include <vector>

namespace cacute::detail {

using Groups = std::vector<torch::optim::OptimizerParamGroup>;

/// Throws if the options are not those of the method that `defaults` belongs to.
OptionSet& options_of(torch::optim::OptimizerParamGroup& group, const OptionSet& defaults);
const OptionSet& options_of(const torch::optim::OptimizerParamGroup& group);

/// Completes a group's options as it joins, in either language. `source` is the first group's
/// options, or the defaults for that group itself. An option that holds for the whole method, or is
/// inherited, is taken from there unless the group gives it. Then come the defaults that follow
/// from other options.
void resolve_options(OptionSet& options, const OptionSet& source, bool is_first);
/// That, for the groups from `first_new` on.
void resolve_new_groups(Groups& groups, std::size_t first_new, const OptionSet& defaults);

/// Throws if an option is out of range, or differs between groups and may not. Before `first_new`,
/// a schedule may have taken `lr` below 0.
void check_groups(Groups& groups, const OptionSet& defaults, std::size_t first_new);

/// The parameters of all groups, by position.
std::vector<at::Tensor> all_parameters(const Groups& groups);

/// A real option's value in each group.
std::vector<double> by_group(const Groups& groups, const char* name);

/// What a group's step is multiplied by: its `lr`, in its `unit_lr` if that is not 0, and at least
/// 0.
double rate_for(double lr, double unit_lr = 0);
/// That of each group, in a method that has no `unit_lr`.
std::vector<double> rates_of(const Groups& groups);

/// What a mini-batch step needs of a group's options, which it resolves once.
struct GroupSettings {
  /// At 0 the group is frozen.
  double rate = 1;
  /// A weight decay that is a term of the loss.
  double l2 = 0;
  double tolerance_grad = 0;
  bool maximize = false;
  bool sparse_updates = false;
  bool stay_finite = false;
};

/// False also if the method has no such option.
bool is_on(const OptionSet& options, const char* name);

inline bool keeps_gradients(const OptionSet& options) {
  return std::get<bool>(options.get("keep_gradients"));
}

}  // namespace cacute::detail

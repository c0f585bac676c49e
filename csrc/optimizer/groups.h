#pragma once

#include <cacute/options.h>
#include <torch/optim/optimizer.h>

#include <vector>

namespace cacute::detail {

using Groups = std::vector<torch::optim::OptimizerParamGroup>;

/// Throws if the options are not those of the method that `defaults` belongs to.
OptionSet& options_of(torch::optim::OptimizerParamGroup& group, const OptionSet& defaults);
const OptionSet& options_of(const torch::optim::OptimizerParamGroup& group);

/// Options that hold for the whole method, or are inherited, need not be repeated: from `first_new`
/// on, a group that leaves one at its initial value takes the first group's, and the first takes
/// the default.
void inherit_shared_options(Groups& groups, std::size_t first_new, const OptionSet& defaults);

/// Throws if an option is out of range, or differs between groups and may not. Before `first_new`,
/// a schedule may have taken `lr` below 0.
void check_groups(Groups& groups, const OptionSet& defaults, std::size_t first_new);

/// The parameters of all groups, by position.
std::vector<at::Tensor> all_parameters(const Groups& groups);

/// A real option's value in each group.
std::vector<double> by_group(const Groups& groups, const char* name);

/// What each group's step is multiplied by: its `lr`, in its `unit_lr`, and at least 0.
std::vector<double> rates_of(const Groups& groups);

/// False also if the method has no such option.
bool is_on(const OptionSet& options, const char* name);
bool is_on_in_any(const Groups& groups, const char* name);

inline bool keeps_gradients(const OptionSet& options) {
  return std::get<bool>(options.get("keep_gradients"));
}

}  // namespace cacute::detail

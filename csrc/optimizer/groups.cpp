#include "optimizer/groups.h"

#include <algorithm>
#include <cmath>
#include <typeinfo>

#include "base/errors.h"
#include "base/option_text.h"

namespace cacute::detail {

OptionSet& options_of(torch::optim::OptimizerParamGroup& group, const OptionSet& defaults) {
  torch::optim::OptimizerOptions& options = group.options();
  if (typeid(options) != typeid(defaults)) {
    refuse("{0}: a parameter group has the options of another optimizer; give it {0}Options",
           defaults.method());
  }
  return static_cast<OptionSet&>(options);
}

const OptionSet& options_of(const torch::optim::OptimizerParamGroup& group) {
  return dynamic_cast<const OptionSet&>(group.options());
}

void inherit_shared_options(Groups& groups, std::size_t first_new, const OptionSet& defaults) {
  for (std::size_t index = first_new; index < groups.size(); ++index) {
    const std::unique_ptr<OptionSet> initial = defaults.initial();
    const OptionSet& source = index == 0 ? defaults : options_of(groups[0]);
    OptionSet& options = options_of(groups[index], defaults);
    for (const std::string& name : options.names()) {
      const OptionSet::Scope scope = options.scope_of(name);
      const bool may_inherit =
          scope == OptionSet::Scope::Method ||
          (scope == OptionSet::Scope::InheritingGroup && !options.was_set(name));
      const std::string initial_text = option_text(initial->get(name));
      const bool has_value = source.was_set(name) || option_text(source.get(name)) != initial_text;
      if (may_inherit && has_value && option_text(options.get(name)) == initial_text) {
        options.set(name, source.get(name));
      }
    }
    if (index == 0) {
      options.settle_defaults();
    }
    options.settle_group_defaults();
  }
}

void check_groups(Groups& groups, const OptionSet& defaults, std::size_t first_new) {
  if (groups.empty()) {
    refuse("{}: there is no parameter group", defaults.method());
  }
  for (std::size_t index = 0; index < groups.size(); ++index) {
    const OptionSet& options = options_of(groups[index], defaults);
    if (index < first_new && options.get_lr() < 0 && std::isfinite(options.get_lr())) {
      const std::unique_ptr<OptionSet> frozen = options.copy();
      frozen->set_lr(0);
      frozen->check();
    } else {
      options.check();
    }
  }
  const OptionSet& first = options_of(groups[0]);
  for (std::size_t index = 1; index < groups.size(); ++index) {
    const OptionSet& options = options_of(groups[index]);
    for (const std::string& name : options.names()) {
      if (options.scope_of(name) == OptionSet::Scope::Method &&
          options.get(name) != first.get(name)) {
        refuse("{}: {} must be the same in every group, got {} in group 0 and {} in group {}",
               defaults.method(), name, option_text(first.get(name)),
               option_text(options.get(name)), index);
      }
    }
  }
}

std::vector<at::Tensor> all_parameters(const Groups& groups) {
  std::vector<at::Tensor> parameters;
  for (const torch::optim::OptimizerParamGroup& group : groups) {
    parameters.insert(parameters.end(), group.params().begin(), group.params().end());
  }
  return parameters;
}

std::vector<double> by_group(const Groups& groups, const char* name) {
  std::vector<double> values;
  values.reserve(groups.size());
  for (const torch::optim::OptimizerParamGroup& group : groups) {
    values.push_back(std::get<double>(options_of(group).get(name)));
  }
  return values;
}

std::vector<double> rates_of(const Groups& groups) {
  std::vector<double> rates;
  rates.reserve(groups.size());
  for (const torch::optim::OptimizerParamGroup& group : groups) {
    const OptionSet& options = options_of(group);
    const double unit = options.has("unit_lr") ? std::get<double>(options.get("unit_lr")) : 0;
    rates.push_back(std::max(options.get_lr(), 0.0) / (unit > 0 ? unit : 1));
  }
  return rates;
}

bool is_on(const OptionSet& options, const char* name) {
  return options.has(name) && std::get<bool>(options.get(name));
}

bool is_on_in_any(const Groups& groups, const char* name) {
  return std::any_of(groups.begin(), groups.end(),
                     [&](const auto& group) { return is_on(options_of(group), name); });
}

}  // namespace cacute::detail

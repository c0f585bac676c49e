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

void resolve_options(OptionSet& options, const OptionSet& source, bool is_first) {
  const std::unique_ptr<OptionSet> initial = options.initial();
  // As text, since a required option starts as NaN. A reference can set an option unmarked.
  const auto is_given = [&](const OptionSet& own, const std::string& name) {
    return own.was_set(name) || option_text(own.get(name)) != option_text(initial->get(name));
  };
  for (const std::string& name : options.names()) {
    if (options.scope_of(name) != OptionSet::Scope::Group && is_given(source, name) &&
        !is_given(options, name)) {
      options.set(name, source.get(name));
    }
  }
  if (is_first) {
    options.settle_defaults();
  }
  options.settle_group_defaults();
}

void resolve_new_groups(Groups& groups, std::size_t first_new, const OptionSet& defaults) {
  for (std::size_t index = first_new; index < groups.size(); ++index) {
    resolve_options(options_of(groups[index], defaults),
                    index == 0 ? defaults : options_of(groups[0]),
                    /*is_first=*/index == 0);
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

double rate_for(double lr, double unit_lr) {
  return std::max(lr, 0.0) / (unit_lr > 0 ? unit_lr : 1);
}

std::vector<double> rates_of(const Groups& groups) {
  std::vector<double> rates = by_group(groups, "lr");
  std::transform(rates.begin(), rates.end(), rates.begin(), [](double lr) { return rate_for(lr); });
  return rates;
}

bool is_on(const OptionSet& options, const char* name) {
  return options.has(name) && std::get<bool>(options.get(name));
}

}  // namespace cacute::detail

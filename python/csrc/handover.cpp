#include "handover.h"

#include <cacute/families/adam.h>

#include <algorithm>
#include <map>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "group_options.h"
#include "methods/handover/adamw_state.h"

namespace cacute {
namespace {

using Entries = std::map<std::int64_t, py::dict>;

detail::StatesByPosition to_states(const Entries& entries) {
  detail::StatesByPosition states;
  for (const auto& [position, entry] : entries) {
    states[position] = to_parameter_state(entry);
  }
  return states;
}

py::dict to_entries(const detail::StatesByPosition& states) {
  py::dict entries;
  for (const auto& [position, state] : states) {
    entries[py::int_(position)] = to_dict(state);
  }
  return entries;
}

detail::AdamWGroup to_adamw_group(const py::handle& saved) {
  const auto value_of = [&](const char* key) { return saved.attr("get")(key, 0); };
  const auto number = [&](const char* key) { return value_of(key).cast<double>(); };
  detail::AdamWGroup group;
  group.size = py::len(saved["params"]);
  group.lr = number("lr");
  group.peak_lr = std::max(number("initial_lr"), number("max_lr"));
  std::tie(group.beta1, group.beta2) = saved["betas"].cast<std::pair<double, double>>();
  group.eps = number("eps");
  group.weight_decay = number("weight_decay");
  if (saved.contains("decoupled_weight_decay")) {
    group.is_decoupled = value_of("decoupled_weight_decay").cast<bool>();
  }
  group.amsgrad = value_of("amsgrad").cast<bool>();
  group.maximize = value_of("maximize").cast<bool>();
  return group;
}

/// The options that each group takes, and the parameters' states by position.
py::tuple take_over(const std::string& method, const py::list& param_groups,
                    const py::list& saved_groups, const Entries& entries) {
  std::vector<detail::AdamWGroup> groups;
  for (const py::handle saved : saved_groups) {
    groups.push_back(to_adamw_group(saved));
  }
  const Snapshot snapshot =
      detail::taken_over(to_groups(find_method(method), param_groups), groups, to_states(entries));
  py::list options;
  for (const Snapshot::Group& group : snapshot.groups) {
    options.append(group.options);
  }
  return py::make_tuple(options, to_entries(snapshot.parameters));
}

py::list adamw_groups(const std::string& method, const py::list& param_groups,
                      const Entries& entries) {
  using py::literals::operator""_a;
  py::list groups;
  for (const detail::AdamWGroup& group :
       detail::groups_for_adamw(to_groups(find_method(method), param_groups), to_states(entries))) {
    groups.append(py::dict("lr"_a = group.lr, "betas"_a = py::make_tuple(group.beta1, group.beta2),
                           "eps"_a = group.eps, "weight_decay"_a = group.weight_decay,
                           "maximize"_a = group.maximize,
                           "decoupled_weight_decay"_a = group.is_decoupled));
  }
  return groups;
}

py::dict adamw_state(const py::dict& entry) {
  return to_dict(detail::state_for_adamw(to_parameter_state(entry)));
}

/// The unit of each group, if their rates were meant for AdamW. Otherwise none.
std::vector<double> units_of_rates(const std::string& method, const py::list& param_groups,
                                   double default_lr) {
  detail::Groups groups = to_groups(find_method(method), param_groups);
  const std::unique_ptr<OptionSet> defaults = find_method(method).make_options();
  defaults->set_lr(default_lr);
  return detail::adopt_rates_of_adamw(groups, *defaults) ? detail::by_group(groups, "unit_lr")
                                                         : std::vector<double>();
}

/// The numbers and tensors of each entry, in the present format. `shapes` has a list for each
/// group.
py::dict migrated_entries(const std::string& method, const py::list& saved_groups,
                          const py::list& shapes, const Entries& entries,
                          const std::map<std::string, double>& method_numbers) {
  Snapshot snapshot;
  snapshot.numbers = method_numbers;
  for (std::size_t i = 0; i < saved_groups.size(); ++i) {
    Snapshot::Group& group =
        snapshot.groups.emplace_back(to_saved_group(find_method(method), saved_groups[i]));
    group.shapes = shapes[i].cast<decltype(group.shapes)>();
  }
  snapshot.parameters = to_states(entries);
  detail::migrate_earlier_rules(snapshot);
  return to_entries(snapshot.parameters);
}

}  // namespace

void add_handover(py::module_& extension) {
  using detail::wrap_pybind_function;
  extension.def("migrated_entries", wrap_pybind_function(migrated_entries));
  extension.def("units_of_rates", wrap_pybind_function(units_of_rates));
  extension.def("taken_over", wrap_pybind_function(take_over));
  extension.def("groups_for_adamw", wrap_pybind_function(adamw_groups));
  extension.def("state_for_adamw", wrap_pybind_function(adamw_state));
}

}  // namespace cacute

#include "group_options.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <utility>

#include "base/bound_options.h"
#include "base/errors.h"

namespace cacute {
namespace {

constexpr std::array kUnservedFlags{"amsgrad", "capturable", "differentiable"};
constexpr std::array kFlagsOfAdamFamily{"maximize", "unit_lr", "max_rate", "sparse_updates"};
constexpr std::array kNoneByDefault{"scale", "pretrained", "unit_lr", "max_rate"};
constexpr std::array kBetaNames{"beta1", "beta2"};
/// A group's key for `eps`. Without that one, an AdamW that has loaded our groups cannot step.
constexpr const char* kEpsKey = "relative_eps";

void refuse_unserved_keys(const OptionSet& options, const py::dict& group) {
  const auto is_asked = [&](const char* name) {
    return group.contains(name) && py::bool_(py::object(group[name]));
  };
  for (const char* name : kUnservedFlags) {
    if (is_asked(name)) {
      detail::refuse("{}: {} is not supported", options.method(), name);
    }
  }
  for (const char* name : kFlagsOfAdamFamily) {
    if (!options.has(name) && is_asked(name)) {
      detail::refuse("{}: {} is not supported; CaCuSOAP, CaCuAdamW and CaCuAdam take it",
                     options.method(), name);
    }
  }
}

/// The method's options, and those that it must not take for keys of the user's own.
std::vector<std::string> names_to_read(const OptionSet& options) {
  std::vector<std::string> names = options.names();
  for (const RemovedOption& removed : options.removed_options()) {
    names.emplace_back(removed.name);
  }
  if (!options.has(detail::kLowerBound)) {
    names.insert(names.end(), detail::kBoundOptions.begin(), detail::kBoundOptions.end());
  }
  return names;
}

/// A copy with the core's names in place of `betas` and `relative_eps`.
py::dict with_core_names(const OptionSet& options, const py::dict& group, bool must_agree) {
  py::dict copy = group.attr("copy")();
  if (options.has("eps") && group.contains(kEpsKey)) {
    copy.attr("setdefault")("eps", copy.attr("pop")(kEpsKey));
  }
  if (!options.has(kBetaNames[0]) || !group.contains("betas")) {
    return copy;
  }
  const py::object betas = copy.attr("pop")("betas");
  if (!py::isinstance<py::sequence>(betas) || py::len(betas) != kBetaNames.size()) {
    detail::refuse("{}: betas must be two numbers, got {}", options.method(),
                   py::repr(betas).cast<std::string>());
  }
  for (std::size_t i = 0; i < kBetaNames.size(); ++i) {
    const py::object own = betas[py::int_(i)];
    const py::object held = copy.attr("setdefault")(kBetaNames[i], own);
    if (must_agree && !held.equal(own)) {
      detail::refuse("{}: betas={} and {}={} disagree", options.method(),
                     py::repr(betas).cast<std::string>(), kBetaNames[i],
                     py::repr(held).cast<std::string>());
    }
  }
  return copy;
}

/// None stands for the default of an option that has no number by default.
bool is_none_by_default(const std::string& name) {
  return std::find(kNoneByDefault.begin(), kNoneByDefault.end(), name) != kNoneByDefault.end();
}

template <typename TakeValue, typename TakeBounds>
void read_options(const OptionSet& options, const py::dict& group, const TakeValue& take_value,
                  const TakeBounds& take_bounds) {
  const py::dict own = with_core_names(options, group, /*must_agree=*/false);
  for (const std::string& name : names_to_read(options)) {
    const py::handle value = PyDict_GetItemString(own.ptr(), name.c_str());
    if (!value || (value.is_none() && is_none_by_default(name))) {
      continue;
    }
    if (const detail::Tensors bounds = to_entry_bounds(name, value); !bounds.empty()) {
      take_bounds(name, bounds);
    } else {
      take_value(name, to_option(value));
    }
  }
}

std::unique_ptr<OptionSet> to_scheduled_options(const MethodEntry& method, const py::dict& group) {
  std::unique_ptr<OptionSet> options = to_options(method, group);
  if (options->get_lr() < 0 && std::isfinite(options->get_lr())) {
    options->set_lr(0);
  }
  return options;
}

/// Whether the same object always means the same, as a tensor or a list does not.
bool is_constant(const py::handle& value) {
  if (value && PyTuple_CheckExact(value.ptr())) {
    return std::all_of(value.begin(), value.end(), is_constant);
  }
  return !value || value.is_none() || PyFloat_Check(value.ptr()) || PyLong_Check(value.ptr()) ||
         PyUnicode_Check(value.ptr());
}

}  // namespace

std::unique_ptr<OptionSet> to_options(const MethodEntry& method, const py::dict& group) {
  std::unique_ptr<OptionSet> options = method.make_options();
  refuse_unserved_keys(*options, group);
  read_options(
      *options, group,
      [&](const auto& name, const OptionValue& value) { options->set(name, value); },
      [&](const auto& name, const detail::Tensors& bounds) {
        options->set_entry_bounds(name, bounds);
      });
  return options;
}

detail::Groups to_groups(const MethodEntry& method, const py::list& param_groups) {
  detail::Groups groups;
  GroupReader(method).update(groups, param_groups);
  return groups;
}

Snapshot::Group to_saved_group(const MethodEntry& method, const py::dict& group) {
  Snapshot::Group saved;
  read_options(
      *method.make_options(), group,
      [&](const auto& name, const OptionValue& value) { saved.options[name] = value; },
      [&](const auto& name, const detail::Tensors& bounds) { saved.entry_bounds[name] = bounds; });
  return saved;
}

py::dict resolved_group(const std::string& method, const py::dict& given, const py::object& first,
                        const py::dict& group) {
  const MethodEntry& entry = find_method(method);
  const std::unique_ptr<OptionSet> initial = entry.make_options();
  // As in torch.optim, a group has the constructor's options where it gives none.
  py::dict own;
  for (const auto& [key, value] : with_core_names(*initial, given, /*must_agree=*/true)) {
    if (first.is_none() || initial->scope_of(key.cast<std::string>()) == OptionSet::Scope::Group) {
      own[key] = value;
    }
  }
  own.attr("update")(with_core_names(*initial, group, /*must_agree=*/true));
  const std::unique_ptr<OptionSet> options = to_options(entry, own);
  detail::resolve_options(*options, first.is_none() ? *initial : *to_options(entry, first),
                          first.is_none());

  // What the user gave stays the same object, since it may be a tensor that a scheduler writes to.
  py::dict resolved;
  for (const std::string& name : options->names()) {
    const bool is_none = is_none_by_default(name) && options->get(name) == initial->get(name);
    resolved[name.c_str()] =
        own.attr("get")(name, is_none ? py::none() : py::cast(options->get(name)));
  }
  if (options->has(kBetaNames[0])) {
    const py::object pop = resolved.attr("pop");
    resolved["betas"] = py::make_tuple(pop(kBetaNames[0]), pop(kBetaNames[1]));
    resolved[kEpsKey] = pop("eps");
  }
  return resolved;
}

GroupReader::GroupReader(const MethodEntry& method) : method_(method) {
  std::vector<std::string> names = names_to_read(*method.make_options());
  names.insert(names.end(), kUnservedFlags.begin(), kUnservedFlags.end());
  names.insert(names.end(), kFlagsOfAdamFamily.begin(), kFlagsOfAdamFamily.end());
  names.insert(names.end(), {"betas", kEpsKey});
  keys_.reserve(names.size());
  for (const std::string& name : names) {
    keys_.push_back(py::str(name));
  }
}

void GroupReader::update(detail::Groups& groups, const py::list& param_groups) {
  std::vector<std::vector<py::object>> values = std::exchange(last_values_, {});
  if (param_groups.empty()) {
    detail::refuse("{}: there is no parameter group", method_.make_options()->method());
  }
  bool has_changed = groups.size() != param_groups.size();
  while (groups.size() > param_groups.size()) {
    groups.pop_back();
  }
  values.resize(param_groups.size());
  for (std::size_t i = 0; i < values.size(); ++i) {
    const py::dict group = param_groups[i];
    bool is_same = !values[i].empty();
    values[i].resize(keys_.size());
    for (std::size_t k = 0; k < keys_.size(); ++k) {
      const py::handle value = PyDict_GetItem(group.ptr(), keys_[k].ptr());
      const bool can_be_kept = is_constant(value);
      is_same = is_same && can_be_kept && value.is(values[i][k]);
      values[i][k] = can_be_kept ? py::reinterpret_borrow<py::object>(value) : py::ellipsis();
    }
    if (i == groups.size()) {
      groups.emplace_back(detail::Tensors(), to_scheduled_options(method_, group));
    } else if (!is_same) {
      groups[i].set_options(to_scheduled_options(method_, group));
      has_changed = true;
    }
    groups[i].params() = group["params"].cast<detail::Tensors>();
  }
  if (has_changed) {
    detail::check_groups(groups, *method_.make_options(), /*first_new=*/0);
  }
  last_values_ = std::move(values);
}

}  // namespace cacute

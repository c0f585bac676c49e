#pragma once

// The options in Python's dicts, in the core's terms.

#include <cacute/registry.h>

#include <memory>
#include <string>
#include <vector>

#include "conversions.h"

namespace cacute {

/// Keys that are no options, such as a scheduler's, are ignored. Those that ask for what the method
/// cannot do are refused. `betas` stands for `beta1` and `beta2`, each of which overrules it.
std::unique_ptr<OptionSet> to_options(const MethodEntry& method, const py::dict& group);

/// Checked. An `lr` that a schedule has taken below 0 becomes 0.
detail::Groups to_groups(const MethodEntry& method, const py::list& param_groups);

/// The options of a saved group, unchecked, with any that were removed since.
Snapshot::Group to_saved_group(const MethodEntry& method, const py::dict& group);

/// All options of a group that joins, as `resolve_options` completes them. `given` has those of the
/// constructor, and `first` is the first group, or None for that group itself.
py::dict resolved_group(const std::string& method, const py::dict& given, const py::object& first,
                        const py::dict& group);

/// Keeps an optimizer's groups up to date with Python's, and reads only those that have changed.
class GroupReader {
 public:
  explicit GroupReader(const MethodEntry& method);

  /// If it throws, the next call reads all groups.
  void update(detail::Groups& groups, const py::list& param_groups);
  /// For when the groups' options were set from elsewhere.
  void forget() { last_values_.clear(); }

 private:
  const MethodEntry& method_;
  std::vector<py::object> keys_;
  /// For each group, what each key held. Null where it was missing.
  std::vector<std::vector<py::object>> last_values_;
};

}  // namespace cacute

#pragma once

#include <cacute/optimizer.h>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace cacute {

/// A method, for programs that choose one by name.
struct MethodEntry {
  /// Lower case, such as "cacuadan+".
  const char* name;
  bool is_baseline;
  std::unique_ptr<OptionSet> (*make_options)();
  /// `defaults` must come from this entry's `make_options`.
  std::unique_ptr<Optimizer> (*make)(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                                     const OptionSet& defaults);
};

const std::vector<MethodEntry>& methods();
std::vector<std::string> method_names();

/// Throws `c10::ValueError`, with the valid names, if there is no such method.
const MethodEntry& find_method(std::string_view name);

}  // namespace cacute

#pragma once

#include <cacute/optimizer.h>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

namespace cacute {

/// The training set-ups that a method can serve.
struct Capabilities {
  /// It steps on the gradients in `.grad()`, with no closure and no graph.
  bool steps_without_closure = false;
  /// Each rank may hold only a part of its parameters, or of their state.
  bool takes_shards = false;
  /// It works under a `GradScaler`, which unscales only the gradients in `.grad()`.
  bool takes_scaled_loss = false;
  /// It has the options `lower_bound` and `upper_bound`.
  bool takes_bounds = false;
  /// Its closure returns residuals, and not a loss.
  bool takes_residuals = false;
};

/// A method, for programs that choose one by name.
struct MethodEntry {
  /// Lower case, such as "cacuadan+".
  const char* name;
  bool is_baseline;
  std::unique_ptr<OptionSet> (*make_options)();
  /// `defaults` must come from this entry's `make_options`.
  std::unique_ptr<Optimizer> (*make)(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                                     const OptionSet& defaults);
  Capabilities capabilities = {};
};

/// The methods whose closure returns a loss, so that a program can loop over them.
const std::vector<MethodEntry>& methods();
/// The names of those.
std::vector<std::string> method_names();

/// Throws `c10::ValueError`, with the valid names, if there is no such method.
///
///     const cacute::MethodEntry& method = cacute::find_method("caculbfgs");
///     const torch::optim::OptimizerParamGroup group(model->parameters());
///     const auto optimizer = method.make({group}, *method.make_options());
///
/// \param name One of `method_names`, or "caculm".
const MethodEntry& find_method(std::string_view name);

}  // namespace cacute

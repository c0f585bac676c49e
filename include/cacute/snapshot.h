#pragma once

#include <ATen/core/Tensor.h>
#include <cacute/options.h>
#include <cacute/parameter_state.h>

#include <cstdint>
#include <map>
#include <string>
#include <vector>

namespace cacute {

/// Everything that an optimizer saves, as plain data. Parameters are known by their position.
///
///     cacute::CaCuLBFGS optimizer(model->parameters());
///     const cacute::Snapshot before = optimizer.snapshot();
///     optimizer.step([&] { return torch::mse_loss(model->forward(x), y); });
///     optimizer.restore(before);
struct Snapshot {
  static constexpr std::int64_t kFormatVersion = 4;
  /// `Optimizer::restore` migrates from this version on.
  static constexpr std::int64_t kOldestFormatVersion = 1;

  struct Group {
    std::vector<std::vector<std::int64_t>> shapes;
    std::map<std::string, OptionValue> options;
    /// The bounds that were given as tensors, by the option's name.
    std::map<std::string, std::vector<at::Tensor>> entry_bounds;
  };

  bool has_readable_version() const {
    return format_version >= kOldestFormatVersion && format_version <= kFormatVersion;
  }

  std::int64_t format_version = kFormatVersion;
  std::string method;
  std::vector<Group> groups;
  /// The positions of the parameters that `tensors` covers.
  std::vector<std::int64_t> trained;
  std::map<std::string, double> numbers;
  std::map<std::string, std::vector<double>> series;
  std::map<std::string, at::Tensor> tensors;
  /// For the mini-batch methods, by position.
  std::map<std::int64_t, ParameterState> parameters;
};

}  // namespace cacute

#pragma once

#include <cacute/optimizer.h>

#include <memory>
#include <string>
#include <vector>

namespace cacute::cli {

/// Runs any optimizer of the program alike, ours or LibTorch's.
class Driver {
 public:
  virtual ~Driver() = default;

  /// The optimizer must have one parameter, which is the objective's x.
  virtual StepReport step(Objective& objective) = 0;
  virtual StepReport step(const Batches::Closure& loss) = 0;
  virtual torch::optim::Optimizer& optimizer() = 0;
  /// The optimizer if it keeps an average of the weights, and otherwise null.
  virtual Optimizer* averaging() { return nullptr; }
};

std::vector<std::string> optimizer_names();

/// The named optimizer's options, with KEY=VALUE assignments applied. Throws `UsageError`.
std::unique_ptr<OptionSet> parse_options(const std::string& optimizer,
                                         const std::vector<std::string>& assignments);

/// Whether the option exists, must be given, and has not been.
bool is_missing(const OptionSet& options, const std::string& name);

/// Throws `UsageError` for a bad option.
std::unique_ptr<Driver> make_driver(const std::string& optimizer, const OptionSet& options,
                                    const std::vector<at::Tensor>& parameters,
                                    const std::vector<at::Tensor>& buffers);

}  // namespace cacute::cli

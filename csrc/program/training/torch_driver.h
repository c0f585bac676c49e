#pragma once

#include "program/training/driver.h"

namespace cacute::cli {

/// The options of LibTorch's "sgd", "adam" or "lbfgs", and null for any other name.
std::unique_ptr<OptionSet> torch_options(const std::string& optimizer);

/// `options` come from `torch_options`.
std::unique_ptr<Driver> make_torch_driver(const OptionSet& options,
                                          const std::vector<at::Tensor>& parameters);

}  // namespace cacute::cli

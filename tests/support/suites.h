#pragma once

#include <optional>
#include <string>
#include <tuple>

#include "stand_in/played_grid.h"
#include "support/helpers.h"

namespace cacute::testing {

/// The parameters are the method, and "cpu", "stand_in", "played" or "cuda". The third is the
/// stand-in device with the CUDA kernels, and the second has the portable path.
class MethodTest : public ::testing::TestWithParam<std::tuple<std::string, std::string>> {
 protected:
  void SetUp() override;

  static const std::string& method() { return std::get<0>(GetParam()); }
  static torch::Device device();
  static torch::TensorOptions float64() { return torch::device(device()).dtype(torch::kDouble); }

  /// A parameter between 0 and 0.5, the same on every call.
  static Tensor parameter(torch::IntArrayRef shape = {4}, torch::Dtype type = torch::kDouble);
  static Tensor random(torch::IntArrayRef shape) { return torch::randn(shape).to(float64()); }
  static std::unique_ptr<Optimizer> make(std::vector<Tensor> parameters,
                                         const Overrides& overrides = {}) {
    return make_optimizer(method(), std::move(parameters), overrides);
  }
  static torch::optim::OptimizerParamGroup group(const Tensor& member, const Overrides& overrides) {
    return {{member}, options_for(method(), overrides)};
  }

  Warnings warnings;

 private:
  std::optional<PlayingKernels> playing_;
};

/// Runs on every method of the registry, on every device.
class EveryMethod : public MethodTest {};
/// CaCuAdam and CaCuAdamW, on every device.
class EveryAdam : public MethodTest {};
/// The methods that have the option `averaging`, on every device.
class Averaging : public MethodTest {};
/// CaCuSOAP, on every device.
class Soap : public MethodTest {};
/// Least squares and `minimize`, on every device.
class Fitting : public MethodTest {};
/// For what the stand-in device cannot do, or what does not depend on the device.
class EveryMethodOnHost : public MethodTest {};

}  // namespace cacute::testing

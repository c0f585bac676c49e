#include <ATen/ATen.h>
#include <fmt/format.h>

#include <filesystem>
#include <ostream>

#include "program/experiments/bench.h"
#include "program/files/output_file.h"
#include "program/meters/device_meter.h"
#include "program/settings/hardware.h"
#include "program/training/driver.h"

namespace cacute::cli {
namespace {

struct StepCost {
  std::int64_t parameters = 0;
  double seconds = 0;
  std::int64_t peak_bytes = 0;
};

/// A 784-width-10 MLP on a batch of 256 random rows. For the L-BFGS methods a step is an iteration.
StepCost measure_step(const std::string& optimizer, std::int64_t width, int steps,
                      const at::TensorOptions& options) {
  const bool iterates = optimizer == "lbfgs" || optimizer == "caculbfgs";
  at::manual_seed(0);
  const at::Tensor inputs = at::randn({256, 784}).to(options);
  const at::Tensor targets = at::randn({256, 10}).to(options);
  const std::vector<at::Tensor> weights{(at::randn({784, width}) / 28).to(options),
                                        (at::randn({width, 10}) / 28).to(options)};
  const auto train = [&] {
    const std::vector<at::Tensor> layers{weights[0].clone().requires_grad_(),
                                         weights[1].clone().requires_grad_()};
    const std::vector<std::string> assignments{fmt::format("max_iter={}", steps),
                                               "history_size=10"};
    const auto settings =
        parse_options(optimizer, iterates ? assignments : std::vector<std::string>());
    const auto driver = make_driver(optimizer, *settings, layers, {});
    const auto loss = [&] {
      return at::mse_loss(inputs.mm(layers[0]).tanh().mm(layers[1]), targets);
    };
    for (int step = 0; step < (iterates ? 1 : steps); ++step) {
      // Not through the driver, which reads the report back after each step.
      if (dynamic_cast<Optimizer*>(&driver->optimizer()) != nullptr) {
        driver->optimizer().step(loss);
      } else {
        driver->optimizer().step([&] {
          driver->optimizer().zero_grad();
          at::Tensor value = loss();
          value.backward();
          return value;
        });
      }
    }
  };
  StepCost cost;
  cost.parameters = weights[0].numel() + weights[1].numel();
  cost.peak_bytes = peak_bytes_of(options.device(), train);  // It also warms up.
  cost.seconds = seconds_of(optimizer.c_str(), options.device(), train) / steps;
  return cost;
}

}  // namespace

void step_cost(const BenchSettings& settings) {
  const at::TensorOptions options = select_hardware(settings.hardware, at::kFloat);
  std::filesystem::create_directories(settings.out);
  const std::string path = (std::filesystem::path(settings.out) / "step-cost.csv").string();
  check_writable(path);

  std::string table = "parameters,optimizer,seconds,ratio_to_sgd,peak_bytes\n";
  fmt::print("{:>10}  {:<10} {:>10} {:>8} {:>10}\n", "parameters", "optimizer", "ms a step",
             "x SGD", "peak MB");
  for (const std::int64_t width : {32, 128, 1280}) {
    if (settings.quick && width > 128) {
      break;
    }
    double sgd_seconds = 0;
    for (const std::string optimizer :
         {"sgd", "adam", "lbfgs", "cacusgd", "cacuadam", "cacuadgd", "caculbfgs"}) {
      const StepCost cost = measure_step(optimizer, width, settings.quick ? 10 : 40, options);
      sgd_seconds = optimizer == "sgd" ? cost.seconds : sgd_seconds;
      const double ratio = cost.seconds / sgd_seconds;
      fmt::print("{:>10}  {:<10} {:>10.2f} {:>8.2f} {:>10.1f}\n", cost.parameters, optimizer,
                 1e3 * cost.seconds, ratio, static_cast<double>(cost.peak_bytes) / 1e6);
      table += fmt::format("{},{},{},{},{}\n", cost.parameters, optimizer, cost.seconds, ratio,
                           cost.peak_bytes);
    }
  }
  write_atomically(path, [&](std::ostream& stream) { stream << table; });
}

}  // namespace cacute::cli

#include <ATen/ATen.h>
#include <fmt/format.h>
#include <torch/optim/adamw.h>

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

struct Entrant {
  std::string optimizer;
  /// Whether `backward` comes before a `step` with no closure.
  bool is_ordinary = false;

  const char* loop() const { return is_ordinary ? "ordinary" : "closure"; }
  /// For the L-BFGS methods a step is an iteration, and one call takes them all.
  bool iterates() const { return optimizer == "lbfgs" || optimizer == "caculbfgs"; }
};

void take_steps(torch::optim::Optimizer& optimizer, bool is_ordinary, int steps,
                const Batches::Closure& loss) {
  const Batches::Closure with_backward = [&] {
    optimizer.zero_grad();
    at::Tensor value = loss();
    value.backward();
    return value;
  };
  for (int step = 0; step < steps; ++step) {
    if (is_ordinary) {
      with_backward();
      optimizer.step();
    } else {
      optimizer.step(dynamic_cast<Optimizer*>(&optimizer) != nullptr ? loss : with_backward);
    }
  }
}

/// A 784-width-10 MLP on a batch of 256 random rows.
StepCost measure_step(const Entrant& entrant, std::int64_t width, int steps,
                      const at::TensorOptions& options) {
  const std::string& name = entrant.optimizer;
  at::manual_seed(0);
  const at::Tensor inputs = at::randn({256, 784}).to(options);
  const at::Tensor targets = at::randn({256, 10}).to(options);
  const std::vector<at::Tensor> weights{(at::randn({784, width}) / 28).to(options),
                                        (at::randn({width, 10}) / 28).to(options)};
  const auto train = [&] {
    const std::vector<at::Tensor> layers{weights[0].clone().requires_grad_(),
                                         weights[1].clone().requires_grad_()};
    const auto loss = [&] {
      return at::mse_loss(inputs.mm(layers[0]).tanh().mm(layers[1]), targets);
    };
    if (name == "adamw") {
      torch::optim::AdamW adamw(layers);
      take_steps(adamw, entrant.is_ordinary, steps, loss);
      return;
    }
    const std::vector<std::string> assignments{fmt::format("max_iter={}", steps),
                                               "history_size=10"};
    const auto settings =
        parse_options(name, entrant.iterates() ? assignments : std::vector<std::string>());
    // Not through the driver's own step, which reads the report back each time.
    take_steps(make_driver(name, *settings, layers, {})->optimizer(), entrant.is_ordinary,
               entrant.iterates() ? 1 : steps, loss);
  };
  StepCost cost;
  cost.parameters = weights[0].numel() + weights[1].numel();
  cost.peak_bytes = peak_bytes_of(options.device(), train);  // It also warms up.
  cost.seconds = seconds_of(name.c_str(), options.device(), train) / steps;
  return cost;
}

}  // namespace

void step_cost(const BenchSettings& settings) {
  const at::TensorOptions options = select_hardware(settings.hardware, at::kFloat);
  std::filesystem::create_directories(settings.out);
  const std::string path = (std::filesystem::path(settings.out) / "step-cost.csv").string();
  check_writable(path);

  std::string table = "parameters,optimizer,seconds,ratio_to_sgd,peak_bytes,loop\n";
  fmt::print("{:>10}  {:<10} {:<9} {:>10} {:>8} {:>10}\n", "parameters", "optimizer", "loop",
             "ms a step", "x SGD", "peak MB");
  const std::vector<Entrant> entrants{{"sgd"},       {"adam"},        {"lbfgs"},
                                      {"cacusgd"},   {"cacuadam"},    {"cacuadgd"},
                                      {"caculbfgs"}, {"adamw", true}, {"cacuadamw", true}};
  for (const std::int64_t width : {32, 128, 1280}) {
    if (settings.quick && width > 128) {
      break;
    }
    double sgd_seconds = 0;
    for (const Entrant& entrant : entrants) {
      const std::string& optimizer = entrant.optimizer;
      const StepCost cost = measure_step(entrant, width, settings.quick ? 10 : 40, options);
      sgd_seconds = optimizer == "sgd" ? cost.seconds : sgd_seconds;
      const double ratio = cost.seconds / sgd_seconds;
      fmt::print("{:>10}  {:<10} {:<9} {:>10.2f} {:>8.2f} {:>10.1f}\n", cost.parameters, optimizer,
                 entrant.loop(), 1e3 * cost.seconds, ratio,
                 static_cast<double>(cost.peak_bytes) / 1e6);
      table += fmt::format("{},{},{},{},{},{}\n", cost.parameters, optimizer, cost.seconds, ratio,
                           cost.peak_bytes, entrant.loop());
    }
  }
  write_atomically(path, [&](std::ostream& stream) { stream << table; });
}

}  // namespace cacute::cli

#include <ATen/ATen.h>
#include <fmt/ranges.h>

#include <filesystem>
#include <ostream>

#include "program/experiments/experiments.h"
#include "program/files/output_file.h"
#include "program/training/run.h"
#include "program/training/trace.h"

namespace cacute::cli {
namespace {

/// Runs contenders on one instance, each from the same start.
class Arena {
 public:
  Arena(TrainSettings settings, const Hardware& hardware) : settings_(std::move(settings)) {
    settings_.hardware = hardware;
    task_ = make_linear_task(settings_);
    start_ = task_->parameters().front().detach().clone();
  }

  Run enter(const Contender& contender, bool is_stochastic) {
    task_->parameters().front().detach().copy_(start_);
    TrainSettings settings = settings_;
    settings.optimizer = contender.optimizer;
    settings.batch_size = is_stochastic ? std::max<std::int64_t>(task_->rows() / 10, 1) : 0;
    return {*task_, settings, parse_options(contender.optimizer, contender.options)};
  }

  /// Known, or else the lowest that a Newton method reaches. Without ℓ2 it may be an infimum.
  double least_loss() {
    constexpr std::int64_t kNewtonSteps = 100;
    if (const auto known = task_->optimal_loss()) {
      return *known;
    }
    Run run = enter({"", "cacuadan+", {}}, /*is_stochastic=*/false);
    while (run.tally().steps < kNewtonSteps && run.step().status == Status::Moved) {
    }
    return run.loss();
  }

 private:
  TrainSettings settings_;
  std::unique_ptr<Task> task_;
  at::Tensor start_;
};

void run_with_trace(Run& run, const Experiment& experiment, double least_loss,
                    const std::string& path) {
  Trace trace(path, run);
  while (run.tally().steps < experiment.steps) {
    const Status status = run.step().status;
    // The loss on all rows costs as much as an epoch.
    if (!experiment.is_stochastic || run.tally().steps % 10 == 0) {
      trace.record();
    }
    if (!experiment.is_stochastic &&
        (status != Status::Moved || run.loss() - least_loss <= experiment.final_gap)) {
      break;
    }
  }
  trace.flush();
}

}  // namespace

void paper_experiment(const BenchSettings& settings) {
  const Experiment experiment = plan_experiment(settings);
  if (!experiment.missing_sets.empty()) {
    fmt::print("Missing from --data-dir, so left out: {}\n",
               fmt::join(experiment.missing_sets, ", "));
  }
  if (experiment.instances.empty()) {
    throw std::runtime_error("this experiment needs at least one of its data sets in --data-dir");
  }
  const std::filesystem::path folder = std::filesystem::path(settings.out) / settings.experiment;
  std::filesystem::create_directories(folder);

  std::string summary = "problem,method,steps,seconds,loss,optimal_loss,gap,hessians,trace\n";
  fmt::print("{:<24} {:<18} {:>6} {:>9} {:>10} {:>8}\n", "problem", "method", "steps", "seconds",
             "gap", "Hessians");
  for (const Instance& instance : experiment.instances) {
    Arena arena(instance.settings, settings.hardware);
    const double least_loss = arena.least_loss();
    for (Contender contender : experiment.contenders) {
      if (contender.optimizer == "polyak") {
        contender.options.push_back(fmt::format("optimal_loss={}", least_loss));
      }
      const std::string file = fmt::format("{}_{}.csv", instance.label, contender.label);
      Run run = arena.enter(contender, experiment.is_stochastic);
      run_with_trace(run, experiment, least_loss, (folder / file).string());
      const Tally& tally = run.tally();
      const double gap = run.loss() - least_loss;
      fmt::print("{:<24} {:<18} {:>6} {:>9.3f} {:>10.2e} {:>8}\n", instance.label, contender.label,
                 tally.steps, tally.seconds, gap, tally.evaluations.hessian);
      summary +=
          fmt::format("{},{},{},{},{},{},{},{},{}\n", instance.label, contender.label, tally.steps,
                      tally.seconds, run.loss(), least_loss, gap, tally.evaluations.hessian, file);
    }
  }
  write_atomically((folder / "summary.csv").string(),
                   [&](std::ostream& stream) { stream << summary; });
}

}  // namespace cacute::cli

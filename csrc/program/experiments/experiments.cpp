#include "program/experiments/experiments.h"

#include <fmt/format.h>

#include <filesystem>

namespace cacute::cli {
namespace {

/// The set's file, under the names that the LIBSVM collection gives it or as a sample of
/// 100,000 rows, or nothing.
std::string find_data_set(const std::string& folder, const std::string& name) {
  for (const char* variant : {"", ".libsvm.binary.scale", ".libsvm.binary", ".txt", "-100k"}) {
    for (const char* compression : {"", ".bz2", ".gz", ".xz"}) {
      const auto path = std::filesystem::path(folder) / (name + variant + compression);
      if (!folder.empty() && std::filesystem::is_regular_file(path)) {
        return path.string();
      }
    }
  }
  return {};
}

void add_data_sets(Experiment& experiment, const BenchSettings& bench,
                   const std::vector<double>& penalties) {
  for (const std::string name : {"covtype", "w8a", "mushrooms", "a9a"}) {
    TrainSettings settings;
    settings.data = find_data_set(bench.data_dir, name);
    if (settings.data.empty()) {
      experiment.missing_sets.push_back(name);
      continue;
    }
    settings.bias = settings.standardize = experiment.is_stochastic;
    for (const double l2 : penalties) {
      settings.l2 = l2;
      experiment.instances.push_back({l2 == 0 ? name + "-unregularised" : name, settings});
    }
  }
}

void add_log_sum_exp(Experiment& experiment, const std::vector<double>& smoothings) {
  for (const double rho : smoothings) {
    TrainSettings settings;
    settings.problem = "logsumexp";
    settings.rho = rho;
    experiment.instances.push_back({fmt::format("logsumexp-{}", rho), settings});
  }
}

/// The paper sets no limit on a first trial.
constexpr const char* kAnyReach = "reach=0";

void add_methods(Experiment& experiment, const std::vector<std::string>& names,
                 const std::vector<std::string>& options = {}) {
  for (const std::string& name : names) {
    experiment.contenders.push_back({name, name, options});
  }
}

void add_stochastic_sweep(Experiment& experiment) {
  for (const double smoothness : {1, 10, 100}) {
    const std::string lr = fmt::format("lr={}", 1 / smoothness);
    experiment.contenders.push_back({fmt::format("sgd-L{}", smoothness), "sgd", {lr}});
    for (const double h : {0.1, 1.0, 10.0, 100.0}) {
      experiment.contenders.push_back({fmt::format("cacusgd-L{}-H{}", smoothness, h),
                                       "cacusgd",
                                       {lr, fmt::format("cubic_coefficient={}", h)}});
    }
  }
}

}  // namespace

Experiment plan_experiment(const BenchSettings& settings) {
  constexpr double kL2 = 1e-7;
  Experiment experiment;
  if (settings.experiment == "newton") {
    experiment.steps = settings.quick ? 30 : 200;
    add_data_sets(experiment, settings, {kL2});
    add_log_sum_exp(experiment, {0.05});
    add_methods(experiment,
                {"cacun", "cubic", "acccacun", "acccubic", "cacuregnewton", "regnewton"});
  } else if (settings.experiment == "adaptive") {
    experiment.steps = settings.quick ? 50 : 200;
    add_data_sets(experiment, settings, {kL2});
    add_log_sum_exp(experiment, {0.05});
    add_methods(experiment, {"cacuadan", "adan", "cacuadan+"}, {kAnyReach});
    add_methods(experiment, {"adan+"});
    experiment.contenders.push_back(
        {"cacuadan+-printed", "cacuadan+", {"safeguard=false", kAnyReach}});
  } else if (settings.experiment == "first-order") {
    experiment.steps = settings.quick ? 200 : 2000;
    add_data_sets(experiment, settings, {0, kL2});
    add_log_sum_exp(experiment, {0.75, 0.5, 0.25, 0.1, 0.05});
    add_methods(experiment, {"cacuadgd"}, {kAnyReach});
    add_methods(experiment, {"adgd", "polyak", "nesterovls"});
  } else {
    experiment.steps = settings.quick ? 100 : 1000;
    experiment.is_stochastic = true;
    add_data_sets(experiment, settings, {0});
    add_stochastic_sweep(experiment);
  }
  return experiment;
}

}  // namespace cacute::cli

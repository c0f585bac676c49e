#include <c10/util/Exception.h>
#include <fmt/ranges.h>

#include <CLI/CLI.hpp>
#include <cmath>
#include <cstdio>
#include <new>

#include "libtorch/compat.h"
#include "program/commands/commands.h"
#include "program/experiments/bench.h"
#include "program/settings/usage_error.h"
#include "program/training/driver.h"

namespace cacute::cli {
namespace {

constexpr int kFailure = 1;
constexpr int kBadUsage = 2;

constexpr const char* kExamples = R"(Examples:
  cacute train --problem logsumexp --rho 0.5
  cacute train --data w8a --l2 1e-7 --test w8a.t --save w8a.model
  cacute train --data w8a --l2 1e-5 --class-weight balanced
  cacute train --data w8a --optimizer cacusgd --batch-size 256 --set lr=0.1
  cacute train --model cnn --data /usr/share/datasets/fashion-mnist --epochs 2 --schedule linear
  cacute predict --model w8a.model --data w8a.t --probabilities
  cacute bench adaptive --data-dir data --out results --quick)";

/// A finite number from `low` up, which CLI11's own ranges word badly and let NaN pass.
CLI::Validator number_from(double low, bool includes_low = true) {
  const std::string rule = fmt::format("{} {}", includes_low ? "at least" : "above", low);
  return {[=](const std::string& text) {
            double value = 0;
            const bool is_allowed = CLI::detail::lexical_cast(text, value) && value < 1e12 &&
                                    (includes_low ? value >= low : value > low);
            return is_allowed ? "" : fmt::format("must be {} and below 1e12, got {}", rule, text);
          },
          ""};
}

void add_hardware_flags(CLI::App& command, Hardware& hardware) {
  command.add_option("--device", hardware.device, "cpu, cuda or cuda:N")->capture_default_str();
  command.add_option("--threads", hardware.threads, "CPU threads (default: all)")
      ->check(CLI::Range(1, 1024));
}

void add_problem_flags(CLI::App& command, TrainSettings& settings) {
  command.add_option("--data", settings.data,
                     "A LIBSVM file, - for a pipe, or a folder of IDX files");
  command.add_option("--test", settings.test, "Data on which to measure the accuracy");
  CLI::Option* problem = command.add_option("--problem", settings.problem, "A built-in problem")
                             ->check(CLI::IsMember({"logsumexp"}));
  command.add_option("--rho", settings.rho, "The smoothing of log-sum-exp")
      ->check(number_from(0, false))
      ->needs(problem)
      ->capture_default_str();
  command.add_option("--seed", settings.seed, "For the problem, the first weights and the batches");
  command.add_option("--model", settings.model, "Linear is logistic or softmax, by the labels")
      ->check(CLI::IsMember({"linear", "mlp", "cnn"}))
      ->capture_default_str();
  command.add_option("--l2", settings.l2, "Adds (l2/2)|x|^2 to the loss")->check(number_from(0));
  command
      .add_option_function<std::vector<std::string>>(
          "--class-weight",
          [&settings](const std::vector<std::string>& items) {
            settings.class_weights = ClassWeights(items);
          },
          "Multiplies the loss of a label's rows; may be repeated")
      ->type_name("LABEL=W|balanced");
  command.add_flag("--bias", settings.bias, "Adds a feature that is always 1");
  command.add_flag("--standardize", settings.standardize, "Gives features mean 0 and variance 1");
  command.add_option("--index-base", settings.index_base, "The first index (default: by the file)")
      ->check(CLI::IsMember({0, 1}));
  command
      .add_option("--derivatives", settings.derivatives, "Default: closed-form, where there is one")
      ->check(CLI::IsMember({"closed-form", "autograd"}));
  command.add_option("--dtype", settings.hardware.dtype, "Default: float64, for networks float32")
      ->check(CLI::IsMember({"float64", "float32", "bfloat16"}));
}

void add_run_flags(CLI::App& command, TrainSettings& settings) {
  command.add_option("--optimizer", settings.optimizer,
                     fmt::format("Default: caculbfgs, with mini-batches cacuadam. One of {}",
                                 fmt::join(optimizer_names(), ", ")));
  command.add_option("--set", settings.options, "An option of the optimizer")
      ->type_name("KEY=VALUE");
  command.add_option("--schedule", settings.schedule, "linear lowers lr to 0 at the step limit")
      ->check(CLI::IsMember({"constant", "linear"}))
      ->capture_default_str();
  command.add_option("--steps", settings.steps, "The step limit (default: 1000, or 5 epochs)")
      ->check(number_from(0));
  command.add_option("--epochs", settings.epochs, "The limit in passes over the data")
      ->check(CLI::Range(1, 1'000'000'000));
  command
      .add_option("--stop-at-loss", settings.stop_at_loss, "Stops when the loss is at most this")
      ->check(number_from(-1e12));
  command.add_option("--batch-size", settings.batch_size, "Default: all rows, for networks 256")
      ->check(number_from(1));
  command.add_flag("--json", settings.json, "Prints the summary as one JSON object");
  command.add_option("--trace", settings.trace, "Writes the loss at every step as CSV");
  command.add_option("--save", settings.save, "Writes the model, for cacute predict");
  command.add_option("--checkpoint", settings.checkpoint,
                     "Written at intervals, on Ctrl-C and at the end");
  command
      .add_option("--checkpoint-seconds", settings.checkpoint_seconds, "The least such interval")
      ->check(number_from(0))
      ->capture_default_str();
  command.add_option("--resume", settings.resume,
                     "Continues from a checkpoint, given the same flags");
}

void add_bench_flags(CLI::App& command, BenchSettings& settings) {
  command.add_option("experiment", settings.experiment)
      ->required()
      ->check(CLI::IsMember({"newton", "adaptive", "first-order", "stochastic", "step-cost"}));
  command.add_option("--data-dir", settings.data_dir, "Holds mushrooms, w8a, a9a and covtype")
      ->check(CLI::ExistingDirectory);
  command.add_option("--out", settings.out, "The folder for the CSV files")->capture_default_str();
  command.add_flag("--quick", settings.quick, "Fewer steps and sizes");
  add_hardware_flags(command, settings.hardware);
}

int report_parse_error(const CLI::App& program, const CLI::ParseError& error) {
  if (error.get_exit_code() == 0) {
    return program.exit(error);
  }
  const std::vector<CLI::App*> chosen = program.get_subcommands();
  std::vector<std::string> valid;
  for (const CLI::Option* option : (chosen.empty() ? &program : chosen[0])->get_options()) {
    valid.push_back(option->get_name());
  }
  fmt::print(stderr, "cacute: {}\n", error.what());
  if (chosen.empty()) {
    fmt::print(stderr, "The commands are train, predict and bench. See cacute --help.\n");
  } else if (dynamic_cast<const CLI::ExtrasError*>(&error) != nullptr) {
    fmt::print(stderr, "The options are {}\n", fmt::join(valid, " "));
  }
  return kBadUsage;
}

int run_program(int argc, char** argv) {
  CLI::App program("Trains models with optimizers that find their own step.", "cacute");
  program.footer(kExamples);
  program.set_version_flag("--version", CACUTE_VERSION);
  program.require_subcommand(1);

  TrainSettings training;
  CLI::App* train_command = program.add_subcommand("train", "Fit a model");
  add_problem_flags(*train_command, training);
  add_run_flags(*train_command, training);
  add_hardware_flags(*train_command, training.hardware);

  PredictSettings prediction;
  CLI::App* predict_command = program.add_subcommand("predict", "Print a label for each row");
  predict_command->add_option("--model", prediction.model, "A file from train --save")->required();
  predict_command->add_option("--data", prediction.data, "As for train")->required();
  predict_command->add_flag("--probabilities", prediction.probabilities,
                            "Also prints each label's probability");
  predict_command->add_flag("--json", prediction.json, "Prints one JSON object");
  add_hardware_flags(*predict_command, prediction.hardware);

  BenchSettings benchmark;
  add_bench_flags(*program.add_subcommand("bench", "Run an experiment"), benchmark);

  try {
    program.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return report_parse_error(program, error);
  }
  if (train_command->parsed()) {
    return train(training);
  }
  if (predict_command->parsed()) {
    return predict(prediction);
  }
  if (benchmark.experiment == "step-cost") {
    step_cost(benchmark);
  } else {
    paper_experiment(benchmark);
  }
  return 0;
}

int complain(const char* message, int status) {
  std::fprintf(stderr, "cacute: %s\n", message);
  return status;
}

}  // namespace
}  // namespace cacute::cli

int main(int argc, char** argv) {
  namespace cli = cacute::cli;
  const cacute::detail::WarningRedirect warnings([](const std::string& message) {
    // The summary tells of a stall, which is how a run to full precision ends.
    if (message.find(": stalled at") == std::string::npos) {
      std::fprintf(stderr, "warning: %s\n", message.c_str());
    }
  });
  try {
    const int status = cli::run_program(argc, argv);
    return std::fflush(stdout) == 0 ? status
                                    : cli::complain("cannot write the output", cli::kFailure);
  } catch (const cli::UsageError& error) {
    return cli::complain(error.what(), cli::kBadUsage);
  } catch (const c10::Error& error) {
    return cli::complain(error.what_without_backtrace(), cli::kFailure);
  } catch (const std::bad_alloc&) {
    return cli::complain("out of memory", cli::kFailure);
  } catch (const std::exception& error) {
    return cli::complain(error.what(), cli::kFailure);
  }
}

#include <fmt/format.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <csignal>
#include <filesystem>

#include "program/commands/commands.h"
#include "program/commands/progress_bar.h"
#include "program/commands/summary.h"
#include "program/files/output_file.h"
#include "program/settings/usage_error.h"
#include "program/training/run.h"
#include "program/training/trace.h"

namespace cacute::cli {
namespace {

volatile std::sig_atomic_t interrupted = 0;

/// The first signal ends the run after its step. A second ends it at once.
void on_interrupt(int signal) {
  interrupted = 1;
  std::signal(signal, SIG_DFL);
}

void require(bool condition, const char* message) {
  if (!condition) {
    throw UsageError(message);
  }
}

void check_and_complete(TrainSettings& settings) {
  const bool is_network = settings.model != "linear";
  const bool scales = settings.bias || settings.standardize || settings.index_base;
  require(settings.data.empty() != settings.problem.empty(), "give either --data or --problem");
  require(settings.problem.empty() ||
              !(is_network || scales || settings.batch_size > 0 || !settings.test.empty() ||
                !settings.save.empty() || settings.class_weights.is_given()),
          "--problem has no data, so it takes none of --model, --bias, --standardize, "
          "--index-base, --class-weight, --batch-size, --test and --save");
  require(!is_network || !(scales || settings.derivatives == "closed-form"),
          "--bias, --standardize, --index-base and closed-form derivatives are for --model linear");
  require(is_network || settings.hardware.dtype != "bfloat16", "--dtype bfloat16 is for networks");
  if (is_network && settings.batch_size == 0) {
    settings.batch_size = 256;
  }
  if (settings.optimizer.empty()) {
    settings.optimizer = settings.batch_size > 0 ? "cacuadam" : "caculbfgs";
  }
}

/// Before any work, so that a long run does not end on a file that it cannot or must not write.
void check_outputs(const TrainSettings& settings) {
  std::vector<std::filesystem::path> taken;
  const auto take = [&](const std::string& input) {
    std::error_code reading_will_tell;
    taken.push_back(std::filesystem::canonical(input, reading_will_tell));
  };
  take(settings.data);
  take(settings.test);
  // A run may write the checkpoint that it resumes, so that is an input only for the others.
  for (const std::string* output : {&settings.checkpoint, &settings.trace, &settings.save}) {
    if (!output->empty()) {
      check_writable(*output);
      const std::filesystem::path file = replaced_file(*output);
      if (!file.empty() && std::find(taken.begin(), taken.end(), file) != taken.end()) {
        throw UsageError(fmt::format("{} is named twice, and would be overwritten", *output));
      }
      taken.push_back(file);
    }
    take(settings.resume);
  }
}

std::int64_t step_limit(const TrainSettings& settings, const BatchOrder& batches) {
  const std::int64_t by_epochs = settings.epochs * batches.steps_per_epoch();
  if (settings.epochs > 0) {
    return std::min(by_epochs, settings.steps.value_or(by_epochs));
  }
  if (settings.steps) {
    return *settings.steps;
  }
  if (settings.stop_at_loss) {
    return 100'000;
  }
  return batches.is_full_batch() ? 1000 : 5 * batches.steps_per_epoch();
}

std::optional<StopReason> reason_to_stop(const TrainSettings& settings, Run& run) {
  // A run that was given no end of its own ends where more steps would not change the model.
  constexpr double kDefaultTolerance = 1e-7;
  const StepReport& report = run.last_step();
  if (run.batches().is_full_batch()) {
    const bool has_own_end = settings.steps || settings.epochs > 0 || settings.stop_at_loss;
    if (report.status == Status::NonFinite) {
      return StopReason::NonFinite;
    }
    if (report.status == Status::Idle) {
      return StopReason::Idle;
    }
    if (report.status == Status::Converged ||
        (!has_own_end && report.gradient_norm <= kDefaultTolerance)) {
      return StopReason::Converged;
    }
    if (report.status == Status::Stalled) {
      return StopReason::Stalled;
    }
  }
  // The loss on all rows costs an epoch's forward passes, so it is looked at once an epoch.
  if (settings.stop_at_loss && run.tally().steps % run.batches().steps_per_epoch() == 0 &&
      run.loss() <= *settings.stop_at_loss) {
    return StopReason::TargetReached;
  }
  if (run.tally().steps >= step_limit(settings, run.batches())) {
    return StopReason::StepLimit;
  }
  return interrupted != 0 ? std::optional(StopReason::Interrupted) : std::nullopt;
}

StopReason optimize(const TrainSettings& settings, Run& run) {
  using Clock = std::chrono::steady_clock;
  const std::int64_t limit = step_limit(settings, run.batches());
  std::optional<Trace> trace;
  if (!settings.trace.empty()) {
    trace.emplace(settings.trace, run);
  }
  ProgressBar progress(limit);
  std::chrono::duration<double> interval(settings.checkpoint_seconds);
  Clock::time_point last_checkpoint = Clock::now();
  const auto write_files = [&] {
    const Clock::time_point began = Clock::now();
    if (trace) {
      trace->flush();
    }
    if (!settings.checkpoint.empty()) {
      run.save_checkpoint(settings.checkpoint);
    }
    last_checkpoint = Clock::now();
    // A large model must not spend its time on writing.
    interval = std::max<std::chrono::duration<double>>(interval, 10 * (last_checkpoint - began));
  };

  std::optional<StopReason> reason;
  while (!(reason = reason_to_stop(settings, run))) {
    const double done = static_cast<double>(run.tally().steps) / static_cast<double>(limit);
    const StepReport& report = run.step(settings.schedule == "linear" ? 1 - done : 1);
    progress.show(run.tally().steps, report.loss);
    if (trace) {
      trace->record();
    }
    if (Clock::now() - last_checkpoint >= interval && report.status == Status::Moved) {
      write_files();
    }
  }
  // A failed run leaves the last good checkpoint.
  if (run.last_step().status != Status::NonFinite || *reason == StopReason::Interrupted) {
    write_files();
  }
  return *reason;
}

}  // namespace

int train(TrainSettings settings) {
  check_and_complete(settings);
  std::unique_ptr<OptionSet> options = parse_options(settings.optimizer, settings.options);
  check_outputs(settings);
  const std::unique_ptr<Task> task =
      settings.model == "linear" ? make_linear_task(settings) : make_network_task(settings);
  Run run(*task, settings, std::move(options));
  if (!settings.resume.empty()) {
    run.resume(settings.resume);
  }
  if (settings.checkpoint != settings.resume) {
    run.refuse_later_checkpoint(settings.checkpoint);
  }

  std::signal(SIGINT, on_interrupt);
  std::signal(SIGTERM, on_interrupt);
  StopReason reason = optimize(settings, run);
  run.end();
  if (!std::isfinite(run.loss())) {
    reason = StopReason::NonFinite;
  } else if (reason == StopReason::Stalled && task->is_at_optimum(run.options())) {
    reason = StopReason::StalledAtOptimum;
  }
  const bool succeeded = reason != StopReason::NonFinite && reason != StopReason::Interrupted;
  if (succeeded && !settings.save.empty()) {
    task->model().write(settings.save, "model");
  }

  const nlohmann::json summary = summarize(settings, *task, run, reason);
  if (settings.json) {
    fmt::print("{}\n", summary.dump());
  } else {
    print_summary(summary, reason);
  }
  if (reason == StopReason::NonFinite) {
    fmt::print(stderr, "cacute: the run failed: the loss or a derivative is not finite\n");
  }
  return succeeded ? 0 : 1;
}

}  // namespace cacute::cli

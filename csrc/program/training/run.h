#pragma once

#include <map>
#include <memory>
#include <string>

#include "program/training/batch_order.h"
#include "program/training/task.h"

namespace cacute::cli {

/// The sums over a run's steps.
struct Tally {
  std::int64_t steps = 0;
  /// Optimizing only.
  double seconds = 0;
  Evaluations evaluations;
  std::map<std::string, std::int64_t> regimes;
};

/// An optimizer at work on a task.
class Run {
 public:
  /// Asks the task for a required option that `options` lack. Throws `UsageError`.
  Run(Task& task, const TrainSettings& settings, std::unique_ptr<OptionSet> options);

  /// `lr_factor` scales the learning rate for this step.
  const StepReport& step(double lr_factor = 1);

  /// The objective on all rows now, from the last step where that knows it. It is not timed. Under
  /// `averaging`, it is that of the average.
  double loss();
  /// Leaves the final weights in the task. No step or checkpoint may follow.
  void end();

  const OptionSet& options() const { return *options_; }
  const BatchOrder& batches() const { return batches_; }
  const Tally& tally() const { return tally_; }
  const StepReport& last_step() const { return last_step_; }

  void save_checkpoint(const std::string& path);
  /// Throws `FileError` if the checkpoint belongs to another run.
  void resume(const std::string& path);
  /// Throws `UsageError` if the file is a checkpoint of more steps than this run has taken.
  void refuse_later_checkpoint(const std::string& path) const;

 private:
  /// Everything that must be the same for a checkpoint to continue this run.
  nlohmann::json identity() const;

  Task& task_;
  TrainSettings settings_;
  std::unique_ptr<OptionSet> options_;
  std::unique_ptr<Driver> driver_;
  BatchOrder batches_;
  Tally tally_;
  StepReport last_step_;
  std::optional<double> loss_;
  bool has_ended_ = false;
};

void to_json(nlohmann::json& json, const Tally& tally);
nlohmann::json options_json(const OptionSet& options);

}  // namespace cacute::cli

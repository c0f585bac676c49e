#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "program/files/bundle.h"
#include "program/settings/train_settings.h"
#include "program/training/driver.h"

namespace cacute::cli {

/// A model with its training data.
class Task {
 public:
  virtual ~Task() = default;

  virtual std::int64_t rows() const = 0;
  virtual std::int64_t features() const = 0;
  /// 0 for a problem that is no classifier.
  virtual std::int64_t classes() const = 0;
  virtual std::vector<at::Tensor> parameters() const = 0;
  virtual std::vector<at::Tensor> buffers() const { return {}; }

  /// One step on these rows, or on all if there are none.
  virtual StepReport step(Driver& driver, const std::vector<std::int64_t>& batch) = 0;
  /// Takes again what the model has gathered at other weights, as BatchNorm does.
  virtual void refresh_statistics(const std::vector<std::vector<std::int64_t>>& /*batches*/) {}
  /// The objective on all rows. It leaves no trace on the training.
  virtual double loss() = 0;
  virtual std::optional<double> accuracy() = 0;
  virtual std::optional<double> test_accuracy() = 0;

  /// What the problem can tell a method that needs it.
  virtual std::optional<double> cubic_coefficient() const { return std::nullopt; }
  virtual std::optional<double> optimal_loss() const { return std::nullopt; }

  /// Whether the loss, with these options' weight decay and bounds, is known to be the least, to
  /// rounding.
  virtual bool is_at_optimum(const OptionSet& /*options*/) const { return false; }

  /// What `cacute predict` needs.
  virtual Bundle model() const = 0;
  /// Tells this training data from any other.
  virtual std::uint64_t data_checksum() const = 0;
  /// What the task carries from step to step, besides parameters and buffers.
  virtual std::vector<at::Tensor> memory() const { return {}; }
  virtual void set_memory(const std::vector<at::Tensor>& /*memory*/) {}
};

/// Reads the data. Throws `FileError`.
std::unique_ptr<Task> make_linear_task(const TrainSettings& settings);
std::unique_ptr<Task> make_network_task(const TrainSettings& settings);

}  // namespace cacute::cli

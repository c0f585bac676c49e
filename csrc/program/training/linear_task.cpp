#include <ATen/ATen.h>
#include <fmt/format.h>

#include <filesystem>
#include <limits>

#include "base/bound_options.h"
#include "data/file_error.h"
#include "problems/optimality.h"
#include "problems/problem_objective.h"
#include "program/files/model_file.h"
#include "program/settings/hardware.h"
#include "program/training/task.h"
#include "vectors/algebra.h"

namespace cacute::cli {
namespace {

template <typename T>
std::uint64_t checksum_of(const std::vector<T>& values, std::uint64_t seed) {
  return checksum(values.data(), values.size() * sizeof(T), seed);
}

/// The training table, and the test table if there is one.
std::pair<data::Table, std::optional<data::Table>> read_tables(const TrainSettings& settings) {
  std::pair<data::Table, std::optional<data::Table>> tables;
  if (std::filesystem::is_directory(settings.data)) {
    const data::ImageFolder folder = data::read_training_images(settings.data);
    tables.first = folder.train.as_table();
    if (folder.test) {
      tables.second = folder.test->as_table();
    }
  } else {
    tables.first = data::read_libsvm(settings.data);
  }
  if (!settings.test.empty()) {
    tables.second = data::read_test_table(settings.test, data::Labels::Required);
  }
  return tables;
}

class LinearTask : public Task {
 public:
  explicit LinearTask(const TrainSettings& settings)
      : make_objective_(settings.derivatives == "autograd" ? problems::autograd_objective
                                                           : problems::closed_form_objective) {
    const at::TensorOptions options = select_hardware(settings.hardware, at::kDouble);
    if (settings.problem.empty()) {
      read_data(settings, options);
    } else {
      problem_ = problems::log_sum_exp_problem(settings.rho, settings.seed, options);
      problem_.l2 = settings.l2;
      checksum_ = checksum(&settings.rho, sizeof settings.rho, settings.seed);
    }
    x_ = problem_.start.clone().requires_grad_();
    objective_ = make_objective_(problem_);
    scorer_ = problems::closed_form_objective(problem_);
  }

  std::int64_t rows() const override { return problem_.design->rows(); }
  std::int64_t features() const override {
    return encoding_ ? encoding_->features : problem_.design->columns();
  }
  std::int64_t classes() const override {
    return encoding_ ? static_cast<std::int64_t>(encoding_->labels.size()) : 0;
  }
  std::vector<at::Tensor> parameters() const override { return {x_}; }

  StepReport step(Driver& driver, const std::vector<std::int64_t>& batch) override {
    const auto batch_objective = batch.empty() ? nullptr : make_objective_(problem_.select(batch));
    problems::ProblemObjective& objective = batch.empty() ? *objective_ : *batch_objective;
    const std::int64_t repeats_before = objective.repeats();
    StepReport report = driver.step(objective);
    report.evaluations.gradient -= objective.repeats() - repeats_before;
    return report;
  }

  double loss() override {
    const at::NoGradGuard no_grad;
    return detail::read(scorer_->loss(x_.detach()));
  }

  std::optional<double> accuracy() override { return accuracy_on(problem_.design, labels_); }
  std::optional<double> test_accuracy() override { return accuracy_on(test_design_, test_labels_); }

  std::optional<double> cubic_coefficient() const override { return problem_.cubic_coefficient(); }
  std::optional<double> optimal_loss() const override {
    if (encoding_) {
      return std::nullopt;
    }
    return detail::read(problem_.loss(at::zeros_like(problem_.start)));
  }

  bool is_at_optimum(const OptionSet& options) const override {
    constexpr double kInfinity = std::numeric_limits<double>::infinity();
    const auto number = [&](const char* name, double otherwise) {
      return options.has(name) ? std::get<double>(options.get(name)) : otherwise;
    };
    problems::LinearProblem decayed = problem_;
    decayed.l2 += number("weight_decay", 0);
    return problems::is_optimum_to_rounding(decayed, x_.detach(),
                                            number(detail::kLowerBound, -kInfinity),
                                            number(detail::kUpperBound, kInfinity));
  }

  Bundle model() const override { return linear_model(encoding_.value(), x_); }
  std::uint64_t data_checksum() const override { return checksum_; }
  std::vector<at::Tensor> memory() const override { return objective_->memory(); }
  void set_memory(const std::vector<at::Tensor>& memory) override {
    objective_->set_memory(memory);
  }

 private:
  void read_data(const TrainSettings& settings, const at::TensorOptions& options) {
    const auto [table, test] = read_tables(settings);
    encoding_ =
        problems::Encoding::fit(table, {settings.bias, settings.standardize, settings.index_base});
    problem_ = encoding_->problem(table, settings.l2, options,
                                  settings.class_weights.of(encoding_->labels, table.labels));
    labels_ = table.labels;
    checksum_ = checksum_of(labels_, checksum_of(table.rows.offsets, encoding_->index_base));
    checksum_ = checksum_of(table.rows.values, checksum_of(table.rows.indices, checksum_));
    if (test) {
      test_design_ = encoding_->design(*test, options);
      test_labels_ = test->labels;
      note_unknowns(*encoding_, *test);
    }
  }

  std::optional<double> accuracy_on(const std::shared_ptr<const problems::Design>& design,
                                    const std::vector<double>& labels) const {
    if (!encoding_ || !design) {
      return std::nullopt;
    }
    return predict_table(*encoding_, *design, x_, labels).accuracy();
  }

  std::unique_ptr<problems::ProblemObjective> (*make_objective_)(problems::LinearProblem);
  std::optional<problems::Encoding> encoding_;
  problems::LinearProblem problem_;
  std::vector<double> labels_;
  std::shared_ptr<const problems::Design> test_design_;
  std::vector<double> test_labels_;
  std::uint64_t checksum_ = 0;
  at::Tensor x_;
  std::unique_ptr<problems::ProblemObjective> objective_;
  /// Apart from `objective_`, whose memory a progress report must not disturb.
  std::unique_ptr<problems::ProblemObjective> scorer_;
};

}  // namespace

std::unique_ptr<Task> make_linear_task(const TrainSettings& settings) {
  return std::make_unique<LinearTask>(settings);
}

}  // namespace cacute::cli

#include "program/training/run.h"

#include <algorithm>
#include <cmath>

#include "program/meters/device_meter.h"

namespace cacute::cli {

Run::Run(Task& task, const TrainSettings& settings, std::unique_ptr<OptionSet> options)
    : task_(task),
      settings_(settings),
      options_(std::move(options)),
      batches_(task.rows(), settings.batch_size, settings.seed) {
  if (is_missing(*options_, "cubic_coefficient")) {
    options_->set("cubic_coefficient", task.cubic_coefficient().value_or(kRequired));
  }
  if (is_missing(*options_, "optimal_loss")) {
    options_->set("optimal_loss", task.optimal_loss().value_or(kRequired));
  }
  options_->settle_defaults();
  // So that the summary shows the momentum that is used.
  if (options_->has("averaging")) {
    options_->settle_group_defaults();
  }
  driver_ = make_driver(settings.optimizer, *options_, task.parameters(), task.buffers());
}

const StepReport& Run::step(double lr_factor) {
  driver_->optimizer().param_groups().front().options().set_lr(options_->get_lr() * lr_factor);
  const at::Device device = task_.parameters().front().device();
  tally_.seconds += seconds_of(
      "step", device, [&] { last_step_ = task_.step(*driver_, batches_.batch(tally_.steps)); });
  const bool moved = last_step_.status == Status::Moved;
  // On full batches, a step that does not move ends the run, and is not one of its steps.
  tally_.steps += moved || !batches_.is_full_batch() ? 1 : 0;
  tally_.evaluations += last_step_.evaluations;
  if (moved) {
    ++tally_.regimes[to_string(last_step_.regime)];
  }
  const bool knows_loss = moved && batches_.is_full_batch() && task_.buffers().empty() &&
                          driver_->averaging() == nullptr && std::isfinite(last_step_.next_loss) &&
                          std::get<double>(options_->get("weight_decay")) == 0;
  loss_ = knows_loss ? std::optional(last_step_.next_loss) : std::nullopt;
  return last_step_;
}

double Run::loss() {
  if (!loss_) {
    Optimizer* averaging = has_ended_ ? nullptr : driver_->averaging();
    if (averaging != nullptr) {
      averaging->eval();
    }
    loss_ = task_.loss();
    if (averaging != nullptr) {
      averaging->train();
    }
  }
  return *loss_;
}

void Run::end() {
  constexpr std::int64_t kBatchesForStatistics = 50;
  has_ended_ = true;
  if (Optimizer* averaging = driver_->averaging()) {
    averaging->eval();
    std::vector<std::vector<std::int64_t>> batches(
        std::min(kBatchesForStatistics, batches_.steps_per_epoch()));
    std::generate(batches.begin(), batches.end(),
                  [&, step = 0]() mutable { return batches_.batch(step++); });
    task_.refresh_statistics(batches);
    loss_.reset();
  }
}

void to_json(nlohmann::json& json, const Tally& tally) {
  const Evaluations& counts = tally.evaluations;
  json = {{"steps", tally.steps},
          {"seconds", tally.seconds},
          {"evaluations",
           {{"loss", counts.loss},
            {"gradient", counts.gradient},
            {"curvature", counts.curvature},
            {"hessian", counts.hessian}}},
          {"regimes", tally.regimes}};
}

nlohmann::json options_json(const OptionSet& options) {
  nlohmann::json json;
  for (const std::string& name : options.names()) {
    std::visit([&](const auto& value) { json[name] = value; }, options.get(name));
  }
  return json;
}

}  // namespace cacute::cli

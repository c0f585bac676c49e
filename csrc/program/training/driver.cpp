#include "program/training/driver.h"

#include <cacute/registry.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <cmath>

#include "program/settings/number_text.h"
#include "program/settings/usage_error.h"
#include "program/training/torch_driver.h"

namespace cacute::cli {
namespace {

class CacuteDriver : public Driver {
 public:
  explicit CacuteDriver(std::unique_ptr<Optimizer> optimizer) : optimizer_(std::move(optimizer)) {}

  StepReport step(Objective& objective) override {
    optimizer_->step(objective);
    return optimizer_->last_step();
  }
  StepReport step(const Batches::Closure& loss) override {
    optimizer_->step(loss);
    return optimizer_->last_step();
  }
  torch::optim::Optimizer& optimizer() override { return *optimizer_; }
  Optimizer* averaging() override {
    const auto& options = dynamic_cast<const OptionSet&>(optimizer_->defaults());
    return options.has("averaging") && std::get<bool>(options.get("averaging")) ? optimizer_.get()
                                                                                : nullptr;
  }

 private:
  std::unique_ptr<Optimizer> optimizer_;
};

/// Text that is not of the option's type stays text, which `OptionSet::set` then refuses by name.
OptionValue parse_value(const std::string& text, const OptionValue& like) {
  if (std::holds_alternative<bool>(like)) {
    if (text == "true" || text == "1" || text == "false" || text == "0") {
      return text == "true" || text == "1";
    }
  } else if (std::int64_t count = 0; parse_whole_text(text, count)) {
    return count;
  } else if (double number = 0; parse_whole_text(text, number) && !std::isnan(number)) {
    return number;
  }
  return text;
}

}  // namespace

std::vector<std::string> optimizer_names() {
  std::vector<std::string> names = method_names();
  names.insert(names.end(), {"sgd", "adam", "lbfgs"});
  return names;
}

std::unique_ptr<OptionSet> parse_options(const std::string& optimizer,
                                         const std::vector<std::string>& assignments) {
  const std::vector<std::string> names = optimizer_names();
  if (std::find(names.begin(), names.end(), optimizer) == names.end()) {
    throw UsageError(fmt::format("unknown optimizer '{}'; the optimizers are {}", optimizer,
                                 fmt::join(names, ", ")));
  }
  std::unique_ptr<OptionSet> options = torch_options(optimizer);
  if (!options) {
    options = find_method(optimizer).make_options();
  }
  // The program's objectives remember their last point, so a step can be one iteration for free.
  if (options->has("max_iter")) {
    options->set("max_iter", std::int64_t{1});
  }
  for (const std::string& assignment : assignments) {
    const std::size_t equals = assignment.find('=');
    if (equals == std::string::npos) {
      throw UsageError(fmt::format("--set takes KEY=VALUE, got '{}'; the keys are {}", assignment,
                                   fmt::join(options->names(), ", ")));
    }
    const std::string key = assignment.substr(0, equals);
    try {
      options->set(key, parse_value(assignment.substr(equals + 1), options->get(key)));
    } catch (const c10::Error& error) {
      throw UsageError(error.msg());
    }
  }
  return options;
}

bool is_missing(const OptionSet& options, const std::string& name) {
  return options.has(name) && std::isnan(std::get<double>(options.get(name)));
}

std::unique_ptr<Driver> make_driver(const std::string& optimizer, const OptionSet& options,
                                    const std::vector<at::Tensor>& parameters,
                                    const std::vector<at::Tensor>& buffers) {
  try {
    if (torch_options(optimizer)) {
      return make_torch_driver(options, parameters);
    }
    std::unique_ptr<Optimizer> made =
        find_method(optimizer).make({torch::optim::OptimizerParamGroup(parameters)}, options);
    made->preserve_buffers(buffers);
    return std::make_unique<CacuteDriver>(std::move(made));
  } catch (const c10::Error& error) {
    throw UsageError(error.msg());
  }
}

}  // namespace cacute::cli

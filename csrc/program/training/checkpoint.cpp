#include <ATen/ATen.h>
#include <torch/serialize.h>

#include <filesystem>
#include <sstream>

#include "base/errors.h"
#include "data/file_error.h"
#include "libtorch/compat.h"
#include "program/settings/usage_error.h"
#include "program/training/run.h"

namespace cacute::cli {
namespace {

using nlohmann::json;

constexpr const char* kKind = "checkpoint";

std::vector<at::Generator> generators_for(const at::Tensor& parameter) {
  std::vector<at::Generator> generators{at::globalContext().defaultGenerator(at::kCPU)};
  if (const auto generator = detail::default_generator(parameter.device());
      generator && !parameter.is_cpu()) {
    generators.push_back(*generator);
  }
  return generators;
}

Tally tally_from(const json& saved) {
  const json& counts = saved.at("evaluations");
  return {saved.at("steps"),
          saved.at("seconds"),
          {counts.at("loss"), counts.at("gradient"), counts.at("curvature"), counts.at("hessian")},
          saved.at("regimes")};
}

/// The optimizer's own archive brings a run's removed options into today's terms. Some others had
/// another default, which such a run keeps.
void follow_earlier_release(json& saved, OptionSet& options) {
  for (const RemovedOption& removed : options.removed_options()) {
    saved.erase(std::string("/set/") + removed.name);
  }
  const auto follow = [&](const std::string& name, auto type) {
    if (!options.was_set(name) && saved.contains("/set/" + name)) {
      options.set(name, saved.at("/set/" + name).get<decltype(type)>());
    }
  };
  if (!options.removed_options().empty()) {
    follow("beta2", double{});
    follow("warmup_steps", std::int64_t{});
  }
  if (options.has("measured_lr")) {
    saved.emplace("/set/momentum", 0.0);
    follow("momentum", double{});
  }
}

}  // namespace

json Run::identity() const {
  const at::Tensor parameter = task_.parameters().front();
  return {{"optimizer", settings_.optimizer},
          {"model", settings_.model},
          {"data", fmt::format("checksum {:016x}", task_.data_checksum())},
          {"l2", settings_.l2},
          {"class-weight", settings_.class_weights.text()},
          {"bias", settings_.bias},
          {"standardize", settings_.standardize},
          {"batch-size", settings_.batch_size},
          {"seed", settings_.seed},
          {"schedule", settings_.schedule},
          {"dtype", c10::toString(parameter.scalar_type())},
          {"set", options_json(*options_)}};
}

void Run::save_checkpoint(const std::string& path) {
  std::ostringstream archive;
  torch::save(driver_->optimizer(), archive);
  const std::string bytes = archive.str();
  Bundle checkpoint;
  checkpoint.header = {{"identity", identity()},
                       {"tally", tally_},
                       {"optimizer", json::binary({bytes.begin(), bytes.end()})}};
  checkpoint.tensors = {
      {"parameters", task_.parameters()}, {"buffers", task_.buffers()}, {"memory", task_.memory()}};
  for (const at::Generator& generator : generators_for(task_.parameters().front())) {
    checkpoint.tensors["generators"].push_back(generator.get_state());
  }
  checkpoint.write(path, kKind);
}

void Run::refuse_later_checkpoint(const std::string& path) const {
  if (!std::filesystem::is_regular_file(path) || !Bundle::is_of_kind(path, kKind)) {
    return;
  }
  const std::int64_t steps = Bundle::read(path, kKind).header.at("tally").at("steps");
  if (steps > tally_.steps) {
    throw UsageError(fmt::format(
        "{0} is a checkpoint after {1} steps, and this run would replace it from step {2}. To go "
        "on from it, pass --resume {0}. To start anew, remove it or name another file",
        path, steps, tally_.steps));
  }
}

void Run::resume(const std::string& path) {
  const Bundle checkpoint = Bundle::read(path, kKind);
  // Only what the checkpoint holds is compared, so that it opens after a release adds an option.
  json saved = checkpoint.header.at("identity").flatten();
  // Class weights change the loss, and a checkpoint that does not name them had none.
  saved.emplace("/class-weight", ClassWeights().text());
  follow_earlier_release(saved, *options_);
  const json present = identity().flatten();
  const auto check = [&](const std::string& key) {
    if (present.value(key, json()) != saved.at(key)) {
      throw data::FileError(path, fmt::format("the checkpoint is of another run: its --{} is {}, "
                                              "and this run's is {}",
                                              key.substr(1), saved.at(key).dump(),
                                              present.value(key, json()).dump()));
    }
  };
  // These come first, since other settings follow from them.
  check("/optimizer");
  if (saved.contains("/set/cubic_coefficient")) {
    check("/set/cubic_coefficient");
  }
  for (const auto& entry : saved.items()) {
    check(entry.key());
  }
  const json::binary_t& bytes = checkpoint.header.at("optimizer").get_binary();
  std::istringstream archive(std::string(bytes.begin(), bytes.end()));
  const at::Tensor first = task_.parameters().front();
  torch::load(driver_->optimizer(), archive, first.device());
  checkpoint.copy_to("parameters", task_.parameters());
  checkpoint.copy_to("buffers", task_.buffers());
  task_.set_memory(checkpoint.tensors.at("memory"));
  const std::vector<at::Tensor>& states = checkpoint.tensors.at("generators");
  std::vector<at::Generator> generators = generators_for(first);
  for (std::size_t i = 0; i < std::min(states.size(), generators.size()); ++i) {
    generators[i].set_state(states[i]);
  }
  tally_ = tally_from(checkpoint.header.at("tally"));
}

}  // namespace cacute::cli

// Reads what `torch::save` wrote of a `torch::optim::AdamW` or `Adam`. Their own `load` would not
// do: in older releases it drops the options.

#include <cacute/families/adam.h>
#include <torch/optim/adamw.h>
#include <torch/serialize/input-archive.h>

#include <string>
#include <utility>

#include "base/errors.h"
#include "methods/handover/adamw_state.h"
#include "methods/mini_batch/adam_direction.h"

namespace cacute::detail {
namespace {

using torch::serialize::InputArchive;

InputArchive part_named(InputArchive& archive, const std::string& key) {
  InputArchive part;
  archive.read(key, part);
  return part;
}

std::int64_t count_named(InputArchive& archive, const std::string& key) {
  at::Tensor count;
  archive.read(key, count);
  return count.item<std::int64_t>();
}

AdamWGroup read_group(InputArchive& archive) {
  torch::optim::AdamWOptions options;
  InputArchive saved = part_named(archive, "options");
  options.serialize(saved);
  AdamWGroup group;
  group.size = count_named(archive, "params/size");
  group.lr = options.lr();
  std::tie(group.beta1, group.beta2) = options.betas();
  group.eps = options.eps();
  group.weight_decay = options.weight_decay();
  group.amsgrad = options.amsgrad();
  return group;
}

ParameterState read_moments(InputArchive& archive) {
  torch::optim::AdamWParamState state;
  state.serialize(archive);
  return {{{kStepCount.name, static_cast<double>(state.step())}},
          {{kGradientMean.name, state.exp_avg()}, {kGradientMeanSquare.name, state.exp_avg_sq()}}};
}

std::pair<std::vector<AdamWGroup>, StatesByPosition> read_adamw(InputArchive& archive) {
  InputArchive saved_groups = part_named(archive, "param_groups");
  InputArchive saved_states = part_named(archive, "state");
  std::vector<AdamWGroup> groups;
  StatesByPosition states;
  std::int64_t position = 0;
  for (std::int64_t i = 0, count = count_named(saved_groups, "param_groups/size"); i < count; ++i) {
    InputArchive saved = part_named(saved_groups, "param_groups/" + std::to_string(i));
    groups.push_back(read_group(saved));
    for (std::size_t j = 0; j < groups.back().size; ++j, ++position) {
      c10::IValue key;
      saved.read("params/" + std::to_string(j), key);
      if (InputArchive state; saved_states.try_read(key.toStringRef(), state)) {
        states[position] = read_moments(state);
      }
    }
  }
  return {std::move(groups), std::move(states)};
}

}  // namespace

bool is_adamw_archive(InputArchive& archive) {
  InputArchive groups;
  InputArchive first;
  InputArchive options;
  c10::IValue amsgrad;
  return archive.try_read("param_groups", groups) && groups.try_read("param_groups/0", first) &&
         first.try_read("options", options) && options.try_read("amsgrad", amsgrad);
}

void load_adamw_archive(Optimizer& optimizer, InputArchive& archive) {
  std::pair<std::vector<AdamWGroup>, StatesByPosition> saved;
  try {
    saved = read_adamw(archive);
  } catch (const std::exception& error) {
    refuse("{}: AdamW's checkpoint is damaged: {}",
           options_of(optimizer.param_groups()[0]).method(), headline(error));
  }
  optimizer.restore(taken_over(optimizer.param_groups(), saved.first, std::move(saved.second)));
}

}  // namespace cacute::detail

#include "drivers/flat_moments.h"

#include "base/errors.h"
#include "libtorch/operators.h"
#include "vectors/parameter_vector.h"

namespace cacute::detail {
namespace {

void split_moments(Snapshot& snapshot, const std::vector<at::Tensor>& parameters) {
  for (const char* name : {"mean", "mean_square"}) {
    if (snapshot.tensors.count(name) == 0 || snapshot.tensors.at(name).dim() != 1) {
      refuse("{}: the checkpoint is damaged: it has no vector '{}'", snapshot.method, name);
    }
  }
  std::int64_t offset = 0;
  for (const std::int64_t position : snapshot.trained) {
    const at::Tensor& parameter = parameters[position];
    snapshot.parameters[position] = {
        {{"step", snapshot.numbers["moment_steps"]},
         {"overall_mean_square", snapshot.numbers["overall_mean_square"]}},
        {{"exp_avg", piece_for(parameter, snapshot.tensors.at("mean"), offset)},
         {"exp_avg_sq", piece_for(parameter, snapshot.tensors.at("mean_square"), offset)}}};
    offset += real_size(parameter);
  }
  snapshot.numbers.erase("moment_steps");
  snapshot.numbers.erase("overall_mean_square");
  snapshot.tensors.clear();
}

}  // namespace

void split_flat_moments(Snapshot& snapshot, const std::vector<at::Tensor>& parameters) {
  if (!snapshot.tensors.empty()) {
    split_moments(snapshot, parameters);
  }
  snapshot.trained.clear();
}

}  // namespace cacute::detail

#pragma once

#include <cacute/optimizer.h>

#include <optional>
#include <vector>

#include "objectives/closure_objective.h"
#include "optimizer/state.h"
#include "search/move.h"
#include "vectors/vector_pool.h"

namespace cacute {

struct Optimizer::Impl {
  /// Takes a step on the objective. `replay` is null unless the objective calls closures.
  at::Tensor run(const Optimizer& optimizer, detail::ParameterVector& parameters, Objective& local,
                 detail::Replay* replay);
  /// Takes in groups added since the last step, and checks every option.
  detail::ParameterVector prepare(Optimizer& optimizer);
  /// A copy of the state. When parameters have joined or left, only its numbers still hold.
  detail::State state_for(const detail::ParameterVector& parameters) const;
  void warn_once(const char* method);

  detail::State state;
  /// The positions of the parameters that `state` was learned on.
  std::vector<std::int64_t> trained;
  std::size_t known_groups = 0;
  detail::ClosureTraits traits;
  detail::VectorPool pool;

  std::vector<at::Tensor> buffers;
  std::vector<at::Generator> generators;
  std::optional<Communicator> communicator;
  double shard_size = 1;

  StepReport report;
  std::optional<detail::DeviceDecision> unread;
  bool warned_stalled = false;
  bool warned_non_finite = false;
};

}  // namespace cacute

#include "drivers/flat_driver.h"

#include <utility>

#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

std::vector<std::int64_t> positions_in(const ParameterVector& parameters) {
  std::vector<std::int64_t> positions;
  positions.reserve(parameters.segments().size());
  for (const ParameterVector::Segment& segment : parameters.segments()) {
    positions.push_back(segment.position);
  }
  return positions;
}

}  // namespace

State FlatDriver::draft_for(const ParameterVector& parameters) const {
  State draft = state_;
  const bool resized =
      !draft.tensors.empty() && draft.tensors.begin()->second.size(-1) != parameters.size();
  if (resized || positions_in(parameters) != trained_) {
    draft.tensors.clear();
    draft.series.clear();
  }
  for (auto& [name, tensor] : draft.tensors) {
    const at::TensorOptions& like = parameters.options();
    tensor = tensor.to(State::is_wide(name) ? like.dtype(accumulator_type(like.device())) : like);
  }
  return draft;
}

void FlatDriver::settle(const Move& move, State draft, ParameterVector& parameters,
                        const at::Tensor& unmoved) {
  parameters.write(move.moved() ? move.x : unmoved);
  if (move.moved()) {
    draft.keep();
    state_ = std::move(draft);
    trained_ = positions_in(parameters);
  } else {
    draft.undo();
  }
}

bool FlatDriver::iterates() const {
  return options().has("max_iter") && std::get<std::int64_t>(options().get("max_iter")) > 1;
}

}  // namespace cacute::detail

#include "optimizer/state.h"

#include <algorithm>

#include "libtorch/operators.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {

double State::number(const std::string& name, double initial) const {
  const auto entry = numbers.find(name);
  return entry == numbers.end() ? initial : entry->second;
}

at::Tensor State::tensor(const std::string& name) const {
  const auto entry = tensors.find(name);
  return entry == tensors.end() ? at::Tensor() : entry->second;
}

void State::overwrite(const at::Tensor& view, const at::Tensor& values) {
  const bool is_remembered = std::any_of(journal_.begin(), journal_.end(), [&](const auto& entry) {
    return entry.first.is_alias_of(view) && entry.first.storage_offset() == view.storage_offset();
  });
  if (!is_remembered) {
    journal_.emplace_back(view, blank_like(view).copy_(view));
  }
  view.copy_(values);
}

void State::undo() {
  for (const auto& [view, values] : journal_) {
    view.copy_(values);
  }
  journal_.clear();
}

}  // namespace cacute::detail

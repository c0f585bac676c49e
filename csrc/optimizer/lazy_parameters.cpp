#include "optimizer/lazy_parameters.h"

#include <algorithm>
#include <vector>

namespace cacute::detail {
namespace {

/// It is no `std::exception`, which a search would take for the domain's edge.
struct ParametersGrew {};

/// The same closures, which throw that once one of these tensors has entries.
Batches watching(const Batches& batches, const std::vector<at::Tensor>& empty) {
  const auto watched = [&](const Batches::Closure& closure) {
    return [&empty, &closure] {
      at::Tensor result = closure();
      if (std::any_of(empty.begin(), empty.end(),
                      [](const auto& one) { return one.numel() > 0; })) {
        throw ParametersGrew();
      }
      return result;
    };
  };
  Batches copy;
  for (const Batches::Term& term : batches.terms()) {
    copy.add(watched(term.closure), term.weight);
  }
  if (&batches.curvature_terms() != &batches.terms()) {
    copy.curvature_from(batches.curvature_terms().front().closure);
  }
  return copy;
}

}  // namespace

at::Tensor restarting_for_lazy_parameters(const Groups& groups, const Batches& batches,
                                          c10::function_ref<at::Tensor(const Batches&)> take_step) {
  std::vector<at::Tensor> empty = all_parameters(groups);
  empty.erase(
      std::remove_if(empty.begin(), empty.end(),
                     [](const auto& one) { return one.numel() > 0 || !one.requires_grad(); }),
      empty.end());
  if (empty.empty()) {
    return take_step(batches);
  }
  try {
    return take_step(watching(batches, empty));
  } catch (const ParametersGrew&) {
    for (const at::Tensor& parameter : empty) {
      parameter.mutable_grad().reset();
    }
    return restarting_for_lazy_parameters(groups, batches, take_step);
  }
}

}  // namespace cacute::detail

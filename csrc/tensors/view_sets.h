#pragma once

// Some of a step's views, by their indices.

#include <cstddef>
#include <map>
#include <utility>
#include <vector>

#include "tensors/parameter_views.h"

namespace cacute::detail {

/// The chosen views of a pack, in one batch for each kind, in the order of the kinds.
template <typename Chosen, typename KindOf>
std::vector<std::vector<std::size_t>> batches_by_kind(const Pack& pack, const Chosen& is_chosen,
                                                      const KindOf& kind_of) {
  std::map<decltype(kind_of(pack.first)), std::vector<std::size_t>> kinds;
  for (std::size_t i = pack.first; i < pack.first + pack.count; ++i) {
    if (is_chosen(i)) {
      kinds[kind_of(i)].push_back(i);
    }
  }
  std::vector<std::vector<std::size_t>> batches;
  batches.reserve(kinds.size());
  for (auto& [kind, batch] : kinds) {
    batches.push_back(std::move(batch));
  }
  return batches;
}

}  // namespace cacute::detail

#pragma once

// Some of a step's slots, by their indices.

#include <cstddef>
#include <cstdint>
#include <map>
#include <utility>
#include <vector>

#include "tensors/slots.h"

namespace cacute::detail {

/// Whether the chosen slots hold most of the entries.
template <typename Chosen>
bool holds_most(const Slots& slots, const Chosen& is_chosen) {
  std::int64_t entries = 0;
  for (std::size_t i = 0; i < slots.size(); ++i) {
    entries += is_chosen(i) ? slots[i].entries() : 0;
  }
  return 2 * entries > slots.entries();
}

/// The chosen slots of a pack, in one batch for each kind, in the order of the kinds.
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

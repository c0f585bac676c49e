#pragma once

// Every operation that the library launches. The played grid refuses one that is missing here.

#include <type_traits>

#include "kernels/walks.h"

namespace cacute::kernels {

template <typename... Ops, typename Visit>
void visit_each(const Visit& visit) {
  (visit(static_cast<Ops*>(nullptr)), ...);
}

template <typename T, typename G, typename Visit>
void visit_operations_on(const Visit& visit) {
  visit_each<SumSquares<T, G, false, false>, SumSquares<T, G, true, false>,
             SumSquares<T, G, false, true>, SumSquares<T, G, true, true>, SumSample<T, G, false>,
             SumSample<T, G, true>, AdamUpdate<T, G, false>, AdamUpdate<T, G, true>,
             Walking<Pack<G>>, Walking<Blend<Wide<T>>>, Walking<AdamSteps<Wide<T>>>,
             Walking<Descend<T, G, false>>, Walking<Descend<T, G, true>>, SgdUpdate<T, G>,
             MomentumUpdate<T, G>, SwitchPoint<T>, CountPoints<T>, TakeGap<T>>(visit);
}

/// Calls `visit` with a null pointer to each.
template <typename Visit>
void visit_all_operations(const Visit& visit) {
  visit_operations_on<float, float>(visit);
  visit_operations_on<double, double>(visit);
  visit_operations_on<BFloat16, BFloat16>(visit);
  visit_operations_on<BFloat16, float>(visit);
  visit_operations_on<Half, Half>(visit);
  visit_operations_on<Half, float>(visit);
}

}  // namespace cacute::kernels

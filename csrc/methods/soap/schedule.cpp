#include "methods/soap/schedule.h"

#include <algorithm>
#include <numeric>

namespace cacute::detail {
namespace {

/// The first bases are far off, so all are refreshed after each of so many steps.
constexpr std::int64_t kFirstSteps = 4;
/// Later they change slowly. The interval doubles after so many steps, and again after twice as
/// many.
constexpr std::int64_t kStepsOfFirstInterval = 50;
constexpr std::int64_t kObservationsInInterval = 2;
/// Matrices of one shape share a phase up to so many entries, which cost less than their launches.
constexpr std::int64_t kEntriesOfOnePhase = std::int64_t{1} << 16;

}  // namespace

std::vector<Phase> phases_of(const std::vector<BlockedShape>& shapes) {
  std::vector<std::size_t> order(shapes.size());
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(),
                   [&](auto a, auto b) { return shapes[a].key() < shapes[b].key(); });
  const auto entries_of = [&](std::size_t i) {
    return shapes[i].matrices * shapes[i].matrix_entries();
  };
  double total = 1;
  for (const std::size_t i : order) {
    total += static_cast<double>(entries_of(i));
  }
  std::vector<Phase> phases(shapes.size());
  double before = 0;
  for (auto first = order.begin(); first != order.end();) {
    const BlockedShape& shape = shapes[*first];
    auto last = first + 1;
    while (last != order.end() && shapes[*last].key() == shape.key() &&
           (last - first + 1) * entries_of(*first) <= kEntriesOfOnePhase) {
      ++last;
    }
    const double share = static_cast<double>((last - first) * entries_of(*first)) / total;
    const double stride =
        entries_of(*first) > kEntriesOfOnePhase ? share / static_cast<double>(shape.matrices) : 0;
    for (; first != last; ++first) {
      phases[*first] = {before + (stride > 0 ? stride : share) / 2, stride};
    }
    before += share;
  }
  return phases;
}

Duties Schedule::duties_of(std::int64_t matrix) const {
  if (steps <= kFirstSteps || !has_gradient) {
    return {has_gradient, has_gradient};
  }
  const int doublings = static_cast<int>(steps > kStepsOfFirstInterval) +
                        static_cast<int>(steps > 2 * kStepsOfFirstInterval);
  const std::int64_t interval = std::min<std::int64_t>(refresh_interval, INT32_MAX) << doublings;
  const double own = phase.of_first_matrix + static_cast<double>(matrix) * phase.to_next_matrix;
  const std::int64_t since_refresh =
      (steps + static_cast<std::int64_t>(own * static_cast<double>(interval))) % interval;
  return {since_refresh * kObservationsInInterval % interval < kObservationsInInterval,
          since_refresh == 0};
}

}  // namespace cacute::detail

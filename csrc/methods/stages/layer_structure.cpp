#include "methods/stages/layer_structure.h"

#include <algorithm>
#include <cstdint>

#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

constexpr std::int64_t kMostRows = 512;
constexpr std::int64_t kMostColumns = 256;
constexpr double kStandardErrors = 8;

/// Corners of one shape, dtype and device, which share their launches. The host has none to save,
/// and takes each alone for less memory.
struct CornerStack {
  Tensors corners;
  std::vector<std::size_t> places;

  bool has_room_for(const at::Tensor& corner) const {
    constexpr std::int64_t kMostEntries = 1 << 20;
    const at::Tensor& first = corners.front();
    return !corner.is_cpu() && first.sizes() == corner.sizes() && first.dtype() == corner.dtype() &&
           first.device() == corner.device() &&
           static_cast<std::int64_t>(corners.size()) * corner.numel() < kMostEntries;
  }
};

/// Its rows run along the tensor's longer side.
at::Tensor corner_of(const at::Tensor& weights) {
  const bool is_tall = weights.size(0) >= weights.numel() / weights.size(0);
  const at::Tensor top = weights.slice(0, 0, kMostRows).flatten(1);
  return (is_tall ? top : top.t()).slice(0, 0, kMostRows).slice(1, 0, kMostColumns);
}

at::Tensor answers_for(const Tensors& corners) {
  const at::Tensor stack = at::stack(corners).to(at::kFloat);
  // Taking the mean off a constant would leave its rounding error in every entry.
  stack.sub_(stack.amin({1, 2}, /*keepdim=*/true));
  stack.div_(stack.amax({1, 2}, /*keepdim=*/true));
  stack.sub_(stack.mean({1, 2}, /*keepdim=*/true));

  const at::Tensor square_lengths = stack.square().sum(2);
  const at::Tensor all_pairs = square_lengths.sum(1).square();
  const at::Tensor self_pairs = square_lengths.square().sum(1);
  // The weighted mean of cos² over pairs of rows, times the columns. For independent entries it is
  // 1, within 2 over the rows that carry weight. It is NaN if all are equal, or one is infinite.
  const at::Tensor likeness = (stack.mT().bmm(stack).square_().sum({1, 2}) - self_pairs) /
                              (all_pairs - self_pairs) * stack.size(2);
  return likeness.gt(self_pairs / all_pairs * (2 * kStandardErrors) + 1).to(at::kFloat);
}

}  // namespace

at::Tensor look_trained(const Tensors& weights, at::Device home) {
  std::vector<CornerStack> stacks;
  for (std::size_t place = 0; place < weights.size(); ++place) {
    if (!weights[place].defined() || weights[place].numel() == 0) {
      continue;
    }
    const at::Tensor corner = corner_of(weights[place]);
    const auto found = std::find_if(stacks.begin(), stacks.end(),
                                    [&](const auto& one) { return one.has_room_for(corner); });
    CornerStack& stack = found == stacks.end() ? stacks.emplace_back() : *found;
    stack.corners.push_back(corner);
    stack.places.push_back(place);
  }
  Tensors answers(weights.size(), at::zeros({}, at::device(home).dtype(at::kFloat)));
  for (const CornerStack& stack : stacks) {
    const Tensors own = answers_for(stack.corners).to(home).unbind();
    for (std::size_t i = 0; i < own.size(); ++i) {
      answers[stack.places[i]] = own[i];
    }
  }
  return at::stack(answers);
}

}  // namespace cacute::detail

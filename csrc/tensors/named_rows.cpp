#include "tensors/named_rows.h"

#include <ATen/ATen.h>

#include <cstdint>
#include <tuple>
#include <utility>
#include <vector>

#include "base/errors.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

/// For a gradient that names single entries, as that of `gather` does.
std::pair<at::Tensor, at::Tensor> rows_around_entries(const at::Tensor& coalesced) {
  const at::Tensor indices = coalesced.indices().clone();
  const auto unique = at::unique_consecutive(indices[0], /*return_inverse=*/true);
  indices[0].copy_(std::get<1>(unique));
  std::vector<std::int64_t> shape = coalesced.sizes().vec();
  shape[0] = std::get<0>(unique).size(0);
  return {
      std::get<0>(unique),
      at::sparse_coo_tensor(indices, coalesced.values(), shape, coalesced.options()).to_dense()};
}

}  // namespace

void take_named_rows(Slot& slot) {
  if (slot.shard != nullptr || slot.parameter.dim() < 2 || slot.gradient.sparse_dim() == 0) {
    return;
  }
  // Rows that are named twice are added up in the wider type.
  const at::ScalarType type = widened(slot.parameter.scalar_type());
  const at::Tensor coalesced = slot.gradient.detach().to(type).coalesce();
  at::Tensor gradient;
  std::tie(slot.named_rows, gradient) = coalesced.sparse_dim() == 1
                                            ? std::pair(coalesced.indices()[0], coalesced.values())
                                            : rows_around_entries(coalesced);
  // LibTorch does not check a sparse tensor that is made by hand, and a plain loop will follow
  // these.
  if (slot.named_rows.is_cpu() && slot.named_rows.numel() > 0) {
    const auto [first, last] = at::aminmax(slot.named_rows);
    if (first.item<std::int64_t>() < 0 || last.item<std::int64_t>() >= slot.parameter.size(0)) {
      refuse("{}: the sparse gradient of parameter {} names a row that it does not have",
             slot.options->method(), slot.position);
    }
  }
  if (slot.climbs) {
    gradient = -gradient;
  }
  if (const double decay = std::exchange(slot.decay, 0); decay != 0) {
    gradient = gradient.add(slot.parameter.index_select(0, slot.named_rows), decay);
  }
  slot.gradient = dense_and_real(gradient);
}

at::Tensor whole_gradient(const Slot& slot) {
  if (!slot.named_rows.defined()) {
    return slot.gradient;
  }
  return at::zeros_like(slot.value, slot.gradient.scalar_type())
      .index_copy_(0, slot.named_rows, slot.gradient);
}

bool is_mostly_unnamed(const at::Tensor& sparse_gradient) {
  constexpr std::int64_t kLargeTable = std::int64_t{1} << 20;
  constexpr std::int64_t kEntriesPerNamed = 10;
  const std::int64_t entries = sparse_gradient.numel();
  return sparse_gradient.dim() >= 2 && entries >= kLargeTable &&
         entries >= kEntriesPerNamed * stored_entries(sparse_gradient);
}

}  // namespace cacute::detail

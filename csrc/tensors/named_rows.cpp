#include "tensors/named_rows.h"

#include <cstdint>
#include <tuple>
#include <utility>
#include <vector>

#include "base/errors.h"
#include "libtorch/operators.h"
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

void take_named_rows(ParameterView& view) {
  if (view.shard != nullptr || view.parameter.dim() < 2 || view.gradient.sparse_dim() == 0) {
    return;
  }
  // Rows that are named twice are added up in the wider type.
  const at::ScalarType type = widened(view.parameter.scalar_type());
  const at::Tensor coalesced = view.gradient.detach().to(type).coalesce();
  at::Tensor gradient;
  std::tie(view.named_rows, gradient) = coalesced.sparse_dim() == 1
                                            ? std::pair(coalesced.indices()[0], coalesced.values())
                                            : rows_around_entries(coalesced);
  // LibTorch does not check a sparse tensor that is made by hand, and a plain loop will follow
  // these.
  if (view.named_rows.is_cpu() && view.named_rows.numel() > 0) {
    const auto [first, last] = at::aminmax(view.named_rows);
    if (first.item<std::int64_t>() < 0 || last.item<std::int64_t>() >= view.parameter.size(0)) {
      refuse("{}: the sparse gradient of parameter {} names a row that it does not have",
             view.options->method(), view.position);
    }
  }
  const kernels::GradientTerms<double> terms = std::exchange(view.terms, {});
  if (terms.sign != 1 || terms.l2 != 0) {
    const at::Tensor values = view.parameter.index_select(0, view.named_rows).to(type);
    gradient = kernels::seen_gradient(terms, gradient, values);
  }
  view.gradient = dense_and_real(gradient).contiguous();
}

bool is_mostly_unnamed(const at::Tensor& sparse_gradient) {
  constexpr std::int64_t kLargeTable = std::int64_t{1} << 20;
  constexpr std::int64_t kEntriesPerNamed = 10;
  const std::int64_t entries = sparse_gradient.numel();
  return sparse_gradient.dim() >= 2 && entries >= kLargeTable &&
         entries >= kEntriesPerNamed * stored_values(sparse_gradient).numel();
}

}  // namespace cacute::detail

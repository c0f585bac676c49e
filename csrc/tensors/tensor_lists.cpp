#include "tensors/tensor_lists.h"

#include <algorithm>
#include <cmath>
#include <functional>
#include <iterator>
#include <limits>
#include <numeric>

#include "launchers/threads.h"
#include "libtorch/foreach.h"
#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

at::Tensor threaded_dot(const at::Tensor& a, const at::Tensor& b) {
  if (!are_host_vectors(a, b)) {
    return detail::dot(a, b);
  }
  std::vector<double> sums((a.numel() + kChunkEntries - 1) / kChunkEntries);
  std::vector<std::int64_t> sizes(sums.size(), kChunkEntries);
  sizes.back() = (a.numel() - 1) % kChunkEntries + 1;
  in_parallel(sizes, [&](std::size_t first, std::size_t last) {
    for (std::size_t i = first; i < last; ++i) {
      sums[i] = dot_of_stretch(a, b, static_cast<std::int64_t>(i) * kChunkEntries, sizes[i]);
    }
  });
  return host_scalar(std::accumulate(sums.begin(), sums.end(), 0.0));
}

}  // namespace

bool fits(const at::Tensor& tensor, const at::Tensor& model, at::ScalarType type) {
  return tensor.scalar_type() == type && tensor.device() == model.device() &&
         (model.is_non_overlapping_and_dense()
              ? are_laid_out_alike(tensor, model)
              : tensor.sizes() == model.sizes() && tensor.is_non_overlapping_and_dense());
}

at::Tensor dot_of(const Tensors& a, const Tensors& b) {
  Tensors left;
  Tensors right;
  for (std::size_t i = 0; i < a.size(); ++i) {
    if (b[i].defined()) {
      left.push_back(a[i]);
      right.push_back(dense_and_real(b[i]));
    }
  }
  if (left.empty()) {
    return at::zeros({}, a.front().options().dtype(accumulator_type(a.front().device())));
  }
  return threaded_dot(joined(widened(left)), joined(widened(right), left));
}

void add_multiple(const Tensors& targets, const Tensors& terms, const at::Tensor& t) {
  const at::Tensor& first = targets.front();
  if (first.is_cpu() && t.is_cpu()) {
    // An alpha past the range of the dtype would throw.
    const double alpha = read(t);
    multi::add_(targets, terms, std::abs(alpha) < std::numeric_limits<float>::max() ? alpha : 0);
    return;
  }
  const at::Tensor sums = joined(terms, targets) * t.to(first.device());
  copy_each(targets, split_like(sums.add_(joined(targets)), targets));
}

void add_each(Tensors& sums, const Tensors& terms, double share) {
  sums.resize(terms.size());
  Tensors fresh;
  Tensors targets;
  Tensors sources;
  for (std::size_t i = 0; i < terms.size(); ++i) {
    if (terms[i].defined()) {
      const at::Tensor term = terms[i].detach();
      sources.push_back(term.layout() == at::kStrided ? term : term.to_dense());
      if (!sums[i].defined()) {
        sums[i] = fresh.emplace_back(at::empty_like(sources.back(), widened(term.scalar_type())));
      }
      targets.push_back(sums[i]);
    }
  }
  zero_each(fresh);
  for_each_kind(targets, widened(sources), [&](const Tensors& some, const Tensors& their_terms) {
    multi::add_(some, their_terms, share);
  });
}

std::vector<std::vector<double>> read_lists(const Tensors& tensors) {
  Tensors defined;
  for (const at::Tensor& tensor : tensors) {
    if (tensor.defined()) {
      const at::Tensor& first = defined.empty() ? tensor : defined.front();
      defined.push_back(moved_to(tensor, first.device()).to(first.scalar_type()));
    }
  }
  const auto numbers = defined.empty() ? std::vector<double>() : to_doubles(joined(defined));
  std::vector<std::vector<double>> lists;
  lists.reserve(tensors.size());
  auto next = numbers.begin();
  for (const at::Tensor& tensor : tensors) {
    const std::int64_t count = tensor.defined() ? tensor.numel() : 0;
    lists.emplace_back(next, next + count);
    next += count;
  }
  return lists;
}

Backup::Backup(const Tensors& tensors) {
  Tensors defined;
  std::copy_if(tensors.begin(), tensors.end(), std::back_inserter(defined),
               std::mem_fn(&at::Tensor::defined));
  // One block for each kind. Many small ones would leave holes in the host's heap.
  for_each_kind(defined, defined, [&](const Tensors& kind, const Tensors& /*same*/) {
    std::int64_t entries = 0;
    for (const at::Tensor& tensor : kind) {
      entries += tensor.numel();
    }
    const Tensors pieces = split_like(at::empty({entries}, kind.front().options()), kind);
    originals_.insert(originals_.end(), kind.begin(), kind.end());
    copies_.insert(copies_.end(), pieces.begin(), pieces.end());
  });
  copy_each(copies_, originals_);
}

void Backup::restore() const {
  copy_each(originals_, copies_);
}

bool Backup::is_unchanged() const {
  return std::equal(originals_.begin(), originals_.end(), copies_.begin(),
                    [](const at::Tensor& a, const at::Tensor& b) { return at::equal(a, b); });
}

}  // namespace cacute::detail

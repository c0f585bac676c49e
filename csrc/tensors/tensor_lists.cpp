#include "tensors/tensor_lists.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <iterator>
#include <limits>
#include <numeric>

#include "base/compat.h"
#include "tensors/threads.h"
#include "vectors/algebra.h"

namespace cacute::detail {
namespace {

template <typename TypeOf>
Tensors with_types(const Tensors& tensors, const TypeOf& type_of) {
  Tensors result = tensors;
  Tensors targets;
  Tensors sources;
  for (at::Tensor& tensor : result) {
    if (tensor.scalar_type() != type_of(tensor)) {
      sources.push_back(tensor);
      tensor = targets.emplace_back(at::empty_like(tensor, type_of(tensor)));
    }
  }
  copy_each(targets, sources);
  return result;
}

at::Tensor in_memory_order(const at::Tensor& tensor) {
  return tensor.as_strided({tensor.numel()}, {1});
}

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

at::ScalarType widened(at::ScalarType type) {
  return at::promote_types(type, at::kFloat);
}

Tensors widened(const Tensors& tensors) {
  return with_types(tensors,
                    [](const at::Tensor& tensor) { return widened(tensor.scalar_type()); });
}

Tensors converted(const Tensors& tensors, at::ScalarType type) {
  return with_types(tensors, [&](const at::Tensor& /*tensor*/) { return type; });
}

bool fits(const at::Tensor& tensor, const at::Tensor& model, at::ScalarType type) {
  if (tensor.scalar_type() != type || tensor.device() != model.device() ||
      tensor.sizes() != model.sizes() || !tensor.is_non_overlapping_and_dense()) {
    return false;
  }
  for (std::int64_t dim = 0; dim < model.dim() && model.is_non_overlapping_and_dense(); ++dim) {
    if (model.size(dim) > 1 && tensor.stride(dim) != model.stride(dim)) {
      return false;
    }
  }
  return true;
}

at::Tensor joined(const Tensors& tensors) {
  Tensors flat;
  flat.reserve(tensors.size());
  for (const at::Tensor& tensor : tensors) {
    flat.push_back(tensor.reshape({-1}));
  }
  return flat.size() == 1 ? flat.front() : at::cat(flat);
}

Tensors split_like(const at::Tensor& vector, const Tensors& tensors) {
  Tensors pieces;
  pieces.reserve(tensors.size());
  std::int64_t offset = 0;
  for (const at::Tensor& tensor : tensors) {
    pieces.push_back(vector.narrow(0, offset, tensor.numel()).view(tensor.sizes()));
    offset += tensor.numel();
  }
  return pieces;
}

at::Tensor dot_of(const Tensors& a, const Tensors& b) {
  Tensors left;
  Tensors right;
  for (std::size_t i = 0; i < a.size(); ++i) {
    if (b[i].defined()) {
      const at::Tensor other = dense_and_real(b[i]);
      const bool are_alike =
          a[i].is_non_overlapping_and_dense() && fits(other, a[i], other.scalar_type());
      left.push_back(are_alike ? in_memory_order(a[i]) : a[i]);
      right.push_back(are_alike ? in_memory_order(other) : other);
    }
  }
  if (left.empty()) {
    return at::zeros({}, a.front().options().dtype(accumulator_type(a.front().device())));
  }
  return threaded_dot(joined(widened(left)), joined(widened(right)));
}

void add_multiple(const Tensors& targets, const Tensors& terms, const at::Tensor& t) {
  if (t.is_cpu()) {
    // An alpha past the range of the dtype would throw.
    const double alpha = read(t);
    at::_foreach_add_(targets, terms,
                      std::abs(alpha) < std::numeric_limits<float>::max() ? alpha : 0);
  } else {
    at::_foreach_add_(targets, split_like(joined(terms) * t.to(terms.front().device()), terms));
  }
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
  if (!fresh.empty()) {
    at::_foreach_zero_(fresh);
  }
  if (!targets.empty()) {
    at::_foreach_add_(targets, widened(sources), share);
  }
}

Backup::Backup(const Tensors& tensors) {
  std::copy_if(tensors.begin(), tensors.end(), std::back_inserter(originals_),
               std::mem_fn(&at::Tensor::defined));
  // One block for each run of a kind. Many small ones would leave holes in the host's heap.
  for (auto first = originals_.begin(); first != originals_.end();) {
    const auto last = std::find_if(first, originals_.end(), [&](const at::Tensor& tensor) {
      return tensor.dtype() != first->dtype() || tensor.device() != first->device();
    });
    std::int64_t entries = 0;
    std::for_each(first, last, [&](const at::Tensor& tensor) { entries += tensor.numel(); });
    const Tensors pieces = split_like(at::empty({entries}, first->options()), Tensors(first, last));
    copies_.insert(copies_.end(), pieces.begin(), pieces.end());
    first = last;
  }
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

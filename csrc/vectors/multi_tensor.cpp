#include "vectors/multi_tensor.h"

#include <algorithm>
#include <tuple>

#include "libtorch/compat.h"
#include "libtorch/foreach.h"
#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

auto launch_key(const at::Tensor& target, const at::Tensor& source) {
  return std::tuple(target.device(), target.scalar_type(), source.device(), source.scalar_type(),
                    are_laid_out_alike(target, source));
}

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

at::Tensor in_order_of(const at::Tensor& tensor, const at::Tensor& model) {
  if (model.is_contiguous() || !model.is_non_overlapping_and_dense()) {
    return tensor.reshape({-1});
  }
  const at::Tensor alike = are_laid_out_alike(tensor, model)
                               ? tensor
                               : at::empty_like(model, tensor.options()).copy_(tensor);
  return alike.as_strided({alike.numel()}, {1});
}

void copy_one_kind(const Tensors& targets, const Tensors& sources) {
  const at::Tensor& target = targets.front();
  const at::Tensor& source = sources.front();
  if (target.is_cpu() || target.device() != source.device() || target.scalar_type() == at::kBool ||
      !are_laid_out_alike(target, source)) {
    for (std::size_t i = 0; i < targets.size(); ++i) {
      targets[i].copy_(sources[i]);
    }
  } else if (kForeachCopyConverts || target.dtype() == source.dtype()) {
    foreach_copy(targets, sources);
  } else {
    foreach_copy(targets, split_like(joined(sources).to(target.scalar_type()), targets));
  }
}

}  // namespace

bool are_laid_out_alike(const at::Tensor& a, const at::Tensor& b) {
  if (a.layout() != at::kStrided || b.layout() != at::kStrided || a.sizes() != b.sizes() ||
      !a.is_non_overlapping_and_dense() || !b.is_non_overlapping_and_dense()) {
    return false;
  }
  for (std::int64_t dim = 0; dim < a.dim(); ++dim) {
    if (a.size(dim) > 1 && a.stride(dim) != b.stride(dim)) {
      return false;
    }
  }
  return true;
}

void for_each_kind(const Tensors& targets, const Tensors& sources,
                   const std::function<void(const Tensors&, const Tensors&)>& work) {
  struct Lists {
    decltype(launch_key({}, {})) kind;
    Tensors targets;
    Tensors sources;
  };
  std::vector<Lists> all;
  for (std::size_t i = 0; i < targets.size(); ++i) {
    const auto kind = launch_key(targets[i], sources[i]);
    const auto found =
        std::find_if(all.begin(), all.end(), [&](const Lists& one) { return one.kind == kind; });
    Lists& lists = found == all.end() ? all.emplace_back(Lists{kind, {}, {}}) : *found;
    lists.targets.push_back(targets[i]);
    lists.sources.push_back(sources[i]);
  }
  for (const Lists& lists : all) {
    work(lists.targets, lists.sources);
  }
}

void copy_each(const Tensors& targets, const Tensors& sources) {
  for_each_kind(targets, sources, copy_one_kind);
}

void zero_each(const Tensors& tensors) {
  for_each_kind(tensors, tensors,
                [](const Tensors& some, const Tensors& /*same*/) { multi::zero_(some); });
}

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

at::Tensor joined(const Tensors& tensors, const Tensors& models) {
  Tensors flat(tensors.size());
  std::transform(tensors.begin(), tensors.end(), models.begin(), flat.begin(), in_order_of);
  return flat.size() == 1 ? flat.front() : at::cat(flat);
}

at::Tensor joined(const Tensors& tensors) {
  return joined(tensors, tensors);
}

Tensors split_like(const at::Tensor& vector, const Tensors& models) {
  Tensors pieces;
  pieces.reserve(models.size());
  std::int64_t offset = 0;
  for (const at::Tensor& model : models) {
    const at::Tensor stretch = vector.narrow(0, offset, model.numel());
    pieces.push_back(model.is_non_overlapping_and_dense()
                         ? stretch.as_strided(model.sizes(), model.strides())
                         : stretch.view(model.sizes()));
    offset += model.numel();
  }
  return pieces;
}

}  // namespace cacute::detail

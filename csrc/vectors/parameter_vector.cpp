#include "vectors/parameter_vector.h"

#include <ATen/MemoryOverlap.h>

#include <algorithm>
#include <functional>
#include <map>

#include "base/errors.h"
#include "libtorch/compat.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "vectors/algebra.h"
#include "vectors/host_copy.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {
namespace {

void check_parameter(const at::Tensor& parameter, std::int64_t position, const char* method) {
  if (parameter.layout() != at::kStrided) {
    refuse("{}: parameter {} is sparse; parameters must be dense, though gradients may be sparse",
           method, position);
  }
  if (parameter.is_meta()) {
    refuse("{}: parameter {} is on the meta device, so it has no values", method, position);
  }
  if (at::has_internal_overlap(parameter) == at::MemOverlap::Yes) {
    refuse("{}: parameter {} is expanded, so its elements share memory; clone it", method,
           position);
  }
}

// Lazy tensors, and Python's wrappers such as DTensor, have no memory to compare.
bool has_memory(const at::Tensor& tensor) {
  return tensor.has_storage() && !tensor.is_lazy() && !tensor.is_xla() && tensor.numel() > 0 &&
         !is_python_subclass(tensor);
}

const char* address_of(const at::Tensor& tensor) {
  return static_cast<const char*>(has_memory(tensor) ? tensor.data_ptr() : identity_of(tensor));
}

bool same_view(const at::Tensor& a, const at::Tensor& b) {
  return a.sizes() == b.sizes() && a.strides() == b.strides() && a.dtype() == b.dtype();
}

}  // namespace

at::Tensor dense_and_real(const at::Tensor& tensor) {
  at::Tensor real = tensor.requires_grad() ? tensor.detach() : tensor;
  if (real.layout() != at::kStrided) {
    real = real.to_dense();
  }
  return real.is_complex() ? at::view_as_real(real.resolve_conj()) : real;
}

bool any_defined(const Tensors& tensors) {
  return std::any_of(tensors.begin(), tensors.end(), std::mem_fn(&at::Tensor::defined));
}

std::int64_t real_size(const at::Tensor& parameter) {
  return parameter.numel() * (parameter.is_complex() ? 2 : 1);
}

at::Tensor piece_for(const at::Tensor& parameter, const at::Tensor& vector, std::int64_t offset) {
  at::Tensor piece = vector.narrow(0, offset, real_size(parameter));
  if (parameter.is_complex()) {
    // A complex view cannot start at an odd offset.
    piece = at::view_as_complex(piece.clone().view({-1, 2}));
  }
  return parameter.dim() == 1 ? piece : piece.view(parameter.sizes());
}

ParameterVector::ParameterVector(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                                 const char* method, Members members) {
  std::map<const char*, std::size_t> leaf_at;
  const auto refuse_overlap = [&](std::size_t leaf, std::int64_t position) {
    refuse(
        "{}: parameters {} and {} overlap in memory; use one parameter, and take views of it "
        "in the closure",
        method, segments_[segment_of_leaf_[leaf]].position, position);
  };
  at::ScalarType type = at::kFloat;
  std::int64_t position = -1;
  for (std::size_t group = 0; group < groups.size(); ++group) {
    for (const at::Tensor& parameter : groups[group].params()) {
      ++position;
      const bool is_trained = parameter.requires_grad() ||
                              (members != Members::RequiringGradient && parameter.grad().defined());
      if (!is_trained || (parameter.numel() == 0 && members != Members::AlsoEmpty)) {
        continue;
      }
      check_parameter(parameter, position, method);
      const auto [entry, is_new] = leaf_at.emplace(address_of(parameter), leaves_.size());
      if (is_new) {
        segment_of_leaf_.push_back(segments_.size());
        segments_.push_back({position, group, size_, real_size(parameter), leaves_.size()});
        size_ += real_size(parameter);
      } else if (std::any_of(leaves_.begin(), leaves_.end(),
                             [&](const at::Tensor& leaf) { return leaf.is_same(parameter); })) {
        continue;
      } else if (same_view(leaves_[entry->second], parameter)) {
        segment_of_leaf_.push_back(segment_of_leaf_[entry->second]);
      } else {
        refuse_overlap(entry->second, position);
      }
      leaves_.push_back(parameter);
      type = at::promote_types(type, c10::toRealValueType(parameter.scalar_type()));
      epsilon_ = std::max(epsilon_, detail::epsilon(parameter.scalar_type()));
    }
  }
  // Neighbours in memory are the only candidates for a partial overlap.
  const std::size_t* previous = nullptr;
  for (const auto& [address, leaf] : leaf_at) {
    if (previous != nullptr && has_memory(leaves_[leaf]) && has_memory(leaves_[*previous]) &&
        at::get_overlap_status(leaves_[*previous], leaves_[leaf]) ==
            at::MemOverlapStatus::Partial) {
      refuse_overlap(*previous, segments_[segment_of_leaf_[leaf]].position);
    }
    previous = &leaf;
  }
  options_ = at::device(leaves_.empty() ? at::Device(at::kCPU) : leaves_[0].device()).dtype(type);
}

at::Tensor ParameterVector::concatenate(const std::vector<at::Tensor>& pieces) const {
  if (options_.device().is_cpu()) {
    at::Tensor vector = blank_vector(size_, options_);
    for (std::size_t i = 0; i < pieces.size(); ++i) {
      if (pieces[i].defined()) {
        copy_to_stretch(pieces[i], vector, segments_[i].offset);
      } else {
        vector.narrow(0, segments_[i].offset, segments_[i].size).zero_();
      }
    }
    return vector;
  }
  // On a device, one launch for all zeros and one for all copies.
  std::int64_t longest_missing = 0;
  for (std::size_t i = 0; i < pieces.size(); ++i) {
    longest_missing = std::max(longest_missing, pieces[i].defined() ? 0 : segments_[i].size);
  }
  const at::Tensor zeros =
      longest_missing > 0 ? at::zeros({longest_missing}, options_) : at::Tensor();
  std::vector<at::Tensor> flat;
  flat.reserve(pieces.size());
  for (std::size_t i = 0; i < pieces.size(); ++i) {
    flat.push_back(pieces[i].defined() ? pieces[i].reshape({-1}).to(options_.device())
                                       : zeros.narrow(0, 0, segments_[i].size));
  }
  return at::cat(converted(flat, options_.dtype().toScalarType()));
}

at::Tensor ParameterVector::read() {
  std::vector<at::Tensor> pieces(segments_.size());
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    pieces[segment_of_leaf_[leaf]] = dense_and_real(leaves_[leaf]);
  }
  held_ = concatenate(pieces);
  return held_;
}

void ParameterVector::write(const at::Tensor& x) {
  if (holds(x)) {
    return;
  }
  held_ = at::Tensor();
  if (x.is_cpu() &&
      std::none_of(leaves_.begin(), leaves_.end(), std::mem_fn(&at::Tensor::is_complex))) {
    for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
      copy_from_stretch(x, segments_[segment_of_leaf_[leaf]].offset, leaves_[leaf]);
    }
  } else {
    write_in_one_launch(x);
  }
  held_ = x;
}

void ParameterVector::write_in_one_launch(const at::Tensor& x) const {
  const std::vector<at::Tensor> pieces = for_owners(split(x));
  std::vector<at::Tensor> targets;
  std::vector<at::Tensor> sources;
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    if (pieces[leaf].defined()) {
      targets.push_back(leaves_[leaf]);
      sources.push_back(pieces[leaf]);
    }
  }
  copy_each(targets, sources);
}

at::Tensor ParameterVector::rounded(const at::Tensor& x) const {
  return epsilon_ <= detail::epsilon(x.scalar_type()) ? x : join(for_owners(split(x)));
}

at::Tensor ParameterVector::differ(const at::Tensor& a, const at::Tensor& b) const {
  return a.is_cpu() ? host_scalar(at::equal(rounded(a), rounded(b)) ? 0 : 1)
                    : rounded(a).ne(rounded(b)).any();
}

at::Tensor ParameterVector::join(const std::vector<at::Tensor>& pieces) const {
  const Tensors sums = summed_for_owners(pieces);
  Tensors real;
  real.reserve(segments_.size());
  for (const Segment& segment : segments_) {
    const at::Tensor& sum = sums[segment.leaf];
    real.push_back(sum.defined() ? dense_and_real(sum) : sum);
  }
  return concatenate(real);
}

at::Tensor ParameterVector::spread(const std::vector<double>& by_segment) const {
  // One launch for each run of equal numbers, not one a tensor.
  at::Tensor vector = at::empty({size_}, options_);
  for (std::size_t first = 0, last = 0; last < segments_.size(); ++last) {
    if (last + 1 == segments_.size() || by_segment[last + 1] != by_segment[first]) {
      vector.slice(0, segments_[first].offset, segments_[last].offset + segments_[last].size)
          .fill_(by_segment[first]);
      first = last + 1;
    }
  }
  return vector;
}

std::vector<at::Tensor> ParameterVector::split(const at::Tensor& vector) const {
  std::map<at::ScalarType, at::Tensor> converted;
  std::vector<at::Tensor> pieces;
  pieces.reserve(leaves_.size());
  for (std::size_t i = 0; i < leaves_.size(); ++i) {
    const at::Tensor& leaf = leaves_[i];
    const Segment& segment = segments_[segment_of_leaf_[i]];
    const at::ScalarType type = c10::toRealValueType(leaf.scalar_type());
    // One conversion a dtype, not one a tensor.
    at::Tensor& source = converted[type];
    if (!source.defined()) {
      source = vector.to(type);
    }
    const at::Tensor piece = piece_for(leaf, source, segment.offset);
    pieces.push_back(piece.device() == leaf.device() ? piece : piece.to(leaf.device()));
  }
  return pieces;
}

Tensors ParameterVector::for_owners(Tensors pieces) const {
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    if (owner_of(leaf) != leaf) {
      pieces[leaf].reset();
    }
  }
  return pieces;
}

Tensors ParameterVector::summed_for_owners(Tensors pieces) const {
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    if (owner_of(leaf) != leaf && pieces[leaf].defined()) {
      at::Tensor& sum = pieces[owner_of(leaf)];
      const at::Tensor piece = pieces[leaf].detach().to_dense();
      sum = sum.defined()
                ? piece.to(at::promote_types(piece.scalar_type(), at::kFloat)) + sum.detach()
                : piece;
    }
  }
  return for_owners(std::move(pieces));
}

std::vector<at::Tensor> ParameterVector::gradients() const {
  std::vector<at::Tensor> gradients;
  gradients.reserve(leaves_.size());
  for (const at::Tensor& leaf : leaves_) {
    gradients.push_back(leaf.grad());
  }
  return gradients;
}

std::vector<at::Tensor> ParameterVector::take_gradients() const {
  std::vector<at::Tensor> gradients;
  gradients.reserve(leaves_.size());
  for (const at::Tensor& leaf : leaves_) {
    gradients.push_back(std::exchange(leaf.mutable_grad(), at::Tensor()));
  }
  return gradients;
}

void ParameterVector::set_gradients(const std::vector<at::Tensor>& gradients) const {
  for (std::size_t i = 0; i < leaves_.size(); ++i) {
    leaves_[i].mutable_grad() = gradients[i];
  }
}

void ParameterVector::set_gradient(const at::Tensor& gradient) const {
  std::vector<at::Tensor> pieces = split(gradient);
  for (std::size_t i = 0; i < leaves_.size(); ++i) {
    const at::Tensor& leaf = leaves_[i];
    if (const at::ScalarType type = gradient_type_of(leaf, {}); type != leaf.scalar_type()) {
      pieces[i] = at::empty_like(leaf, type)
                      .copy_(piece_for(leaf, gradient, segments_[segment_of_leaf_[i]].offset));
    } else {
      // `zero_grad` refuses views.
      pieces[i] =
          leaf.is_contiguous() ? unlinked(pieces[i]) : at::empty_like(leaf).copy_(pieces[i]);
    }
  }
  set_gradients(pieces);
}

}  // namespace cacute::detail

#include "core/parameter_vector.h"

#include <ATen/ATen.h>
#include <ATen/MemoryOverlap.h>

#include <algorithm>
#include <map>

#include "core/algebra.h"
#include "core/compat.h"
#include "core/errors.h"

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

// Lazy tensors have no memory to compare, and are told apart by identity.
const char* address_of(const at::Tensor& tensor) {
  const bool has_memory = tensor.has_storage() && !tensor.is_lazy() && !tensor.is_xla();
  return static_cast<const char*>(has_memory ? tensor.data_ptr() : tensor.unsafeGetTensorImpl());
}

bool same_view(const at::Tensor& a, const at::Tensor& b) {
  return a.sizes() == b.sizes() && a.strides() == b.strides() && a.dtype() == b.dtype();
}

}  // namespace

std::int64_t real_size(const at::Tensor& parameter) {
  return parameter.numel() * (parameter.is_complex() ? 2 : 1);
}

ParameterVector::ParameterVector(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                                 const char* method) {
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
      if (!parameter.requires_grad() || parameter.numel() == 0) {
        continue;
      }
      check_parameter(parameter, position, method);
      const auto [entry, is_new] = leaf_at.emplace(address_of(parameter), leaves_.size());
      if (is_new) {
        segment_of_leaf_.push_back(segments_.size());
        segments_.push_back({position, group, size_, real_size(parameter)});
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
    if (previous != nullptr && leaves_[leaf].has_storage() && leaves_[*previous].has_storage() &&
        at::get_overlap_status(leaves_[*previous], leaves_[leaf]) ==
            at::MemOverlapStatus::Partial) {
      refuse_overlap(*previous, segments_[segment_of_leaf_[leaf]].position);
    }
    previous = &leaf;
  }
  options_ = at::device(leaves_.empty() ? at::Device(at::kCPU) : leaves_[0].device()).dtype(type);
}

at::Tensor ParameterVector::flatten(const at::Tensor& piece) const {
  at::Tensor real = piece.requires_grad() ? piece.detach() : piece;
  if (real.layout() != at::kStrided) {
    real = real.to_dense();
  }
  if (real.is_complex()) {
    real = at::view_as_real(real.resolve_conj());
  }
  return real.reshape({-1}).to(options_);
}

at::Tensor ParameterVector::read() {
  std::vector<at::Tensor> pieces(segments_.size());
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    pieces[segment_of_leaf_[leaf]] = flatten(leaves_[leaf]);
  }
  held_ = pieces.empty() ? at::empty({0}, options_) : at::cat(pieces);
  return held_;
}

void ParameterVector::write(const at::Tensor& x) {
  if (holds(x)) {
    return;
  }
  held_ = at::Tensor();
  const std::vector<at::Tensor> pieces = split(x);
  std::vector<at::Tensor> targets;
  std::vector<at::Tensor> sources;
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    // Shared memory is written through its first leaf only.
    if (segment_of_leaf_[leaf] == targets.size()) {
      targets.push_back(leaves_[leaf]);
      sources.push_back(pieces[leaf]);
    }
  }
  copy_each(targets, sources);
  held_ = x;
}

at::Tensor ParameterVector::differ(const at::Tensor& a, const at::Tensor& b) const {
  if (epsilon_ <= detail::epsilon(a.scalar_type())) {
    return a.is_cpu() ? host_scalar(at::equal(a, b) ? 0 : 1) : a.ne(b).any();
  }
  return join(split(a)).ne(join(split(b))).any();
}

at::Tensor ParameterVector::join(const std::vector<at::Tensor>& pieces) const {
  std::vector<at::Tensor> flat(segments_.size());
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    if (pieces[leaf].defined()) {
      at::Tensor& sum = flat[segment_of_leaf_[leaf]];
      sum = sum.defined() ? sum + flatten(pieces[leaf]) : flatten(pieces[leaf]);
    }
  }
  std::int64_t longest_missing = 0;
  for (std::size_t i = 0; i < flat.size(); ++i) {
    longest_missing = std::max(longest_missing, flat[i].defined() ? 0 : segments_[i].size);
  }
  if (longest_missing > 0) {
    const at::Tensor zeros = at::zeros({longest_missing}, options_);
    for (std::size_t i = 0; i < flat.size(); ++i) {
      if (!flat[i].defined()) {
        flat[i] = zeros.narrow(0, 0, segments_[i].size);
      }
    }
  }
  return flat.empty() ? at::empty({0}, options_) : at::cat(flat);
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
    at::Tensor piece = source.narrow(0, segment.offset, segment.size);
    if (leaf.is_complex()) {
      // A complex view cannot start at an odd offset.
      piece = at::view_as_complex(piece.clone().view({-1, 2}));
    }
    pieces.push_back(piece.view(leaf.sizes()).to(leaf.device()));
  }
  return pieces;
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
    // variable_data() is no view to autograd, and `zero_grad` refuses views.
    pieces[i] = leaves_[i].is_contiguous() ? pieces[i].variable_data()
                                           : at::empty_like(leaves_[i]).copy_(pieces[i]);
  }
  set_gradients(pieces);
}

}  // namespace cacute::detail

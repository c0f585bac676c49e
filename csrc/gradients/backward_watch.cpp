#include "gradients/backward_watch.h"

#include <utility>

#include "gradients/graph_survey.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

at::Tensor comparable_norm(const at::Tensor& gradient) {
  return dense_and_real(gradient).norm().nan_to_num_();
}

}  // namespace

BackwardWatch::BackwardWatch(const Tensors& leaves, Keeps keeps, ReducingWrapper* wrapper,
                             std::function<void(std::size_t)> on_first)
    : leaves_(leaves),
      keeps_(keeps),
      on_first_(std::move(on_first)),
      delivered_(leaves.size()),
      kept_(leaves.size()) {
  if (wrapper != nullptr) {
    wrapper->watch(leaves, [this](std::size_t leaf) { receive(leaf); });
    hook_removers_.emplace_back([wrapper] { wrapper->stop_watching(); });
    return;
  }
  for (std::size_t leaf = 0; leaf < leaves.size(); ++leaf) {
    hook_removers_.push_back(hook_delivery(leaves[leaf], [this, leaf] { receive(leaf); }));
  }
}

BackwardWatch::~BackwardWatch() {
  for (const auto& remove : hook_removers_) {
    remove();
  }
}

BackwardWatch::Edition BackwardWatch::edition_of(const at::Tensor& gradient) {
  return gradient.defined() ? Edition(identity_of(gradient), version_of(gradient)) : Edition();
}

void BackwardWatch::receive(std::size_t leaf) {
  const std::lock_guard<std::mutex> lock(mutex_);
  if (!std::exchange(saw_backward_, true)) {
    epsilon_ = epsilon_of_running_graph();
    on_first_(leaf);
  }
  const at::Tensor& gradient = leaves_[leaf].grad();
  delivered_[leaf] = edition_of(gradient);
  if (keeps_ != Keeps::Version && gradient.defined()) {
    kept_[leaf] = keeps_ == Keeps::Norm ? comparable_norm(gradient) : gradient.detach().clone();
  }
}

bool BackwardWatch::were_edited(const Tensors& gradients) const {
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    const at::Tensor& gradient = gradients[leaf];
    if (reached(leaf) && gradient.defined() &&
        (delivered_[leaf] != edition_of(gradient) ||
         (keeps_ == Keeps::Norm && !at::equal(kept_[leaf], comparable_norm(gradient))))) {
      return true;
    }
  }
  return false;
}

bool BackwardWatch::were_clipped(const Tensors& gradients) const {
  bool has_shrunk = false;
  for (std::size_t leaf = 0; leaf < leaves_.size(); ++leaf) {
    if (kept_[leaf].defined() != gradients[leaf].defined()) {
      return false;
    }
    if (!kept_[leaf].defined()) {
      continue;
    }
    const at::Tensor before = dense_and_real(kept_[leaf]);
    const at::Tensor after = dense_and_real(gradients[leaf]);
    if (!at::equal(after.clamp(before.clamp_max(0), before.clamp_min(0)), after)) {
      return false;
    }
    // An entry that is zeroed is masked, and differences of masked gradients are right.
    has_shrunk = has_shrunk || after.ne(before).logical_and_(after.ne(0)).any().item<bool>();
  }
  return has_shrunk;
}

}  // namespace cacute::detail

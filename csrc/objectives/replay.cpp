#include "objectives/replay.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <mutex>
#include <unordered_set>
#include <utility>

#include "base/compat.h"
#include "vectors/algebra.h"

namespace cacute::detail {

Replay::Replay(const std::vector<at::Tensor>& parameters, const std::vector<at::Tensor>& buffers,
               std::vector<at::Generator> generators)
    : generators_(std::move(generators)) {
  std::unordered_set<at::Device> devices{at::Device(at::kCPU)};
  for (const at::Tensor& parameter : parameters) {
    devices.insert(parameter.device());
  }
  for (const at::Device& device : devices) {
    if (const auto generator = default_generator(device)) {
      generators_.push_back(*generator);
    }
  }
  std::unordered_set<const void*> listed;
  for (const at::Tensor& buffer : buffers) {
    if (!buffer.defined() || buffer.numel() == 0 || buffer.layout() != at::kStrided) {
      continue;
    }
    const auto kind = std::find_if(buffers_.begin(), buffers_.end(), [&](const auto& members) {
      return members[0].dtype() == buffer.dtype() && members[0].device() == buffer.device();
    });
    std::vector<at::Tensor>& members = kind == buffers_.end() ? buffers_.emplace_back() : *kind;
    // A module that is used twice lists its buffers twice.
    if (listed.insert(buffer.unsafeGetTensorImpl()).second) {
      members.push_back(buffer);
    }
  }
}

void Replay::rewind() {
  if (!before_) {
    before_ = record();
    return;
  }
  if (!after_first_pass_) {
    after_first_pass_ = record();
  }
  return_to(*before_);
}

void Replay::finish(const at::Tensor& finite) {
  if (!before_) {
    return;
  }
  const bool may_forget = !buffers_.empty() && !(finite.is_cpu() && read(finite) != 0);
  if (!after_first_pass_ && !may_forget) {
    return;
  }
  Moment end = after_first_pass_ ? *after_first_pass_ : record();
  for (std::size_t kind = 0; may_forget && kind < buffers_.size(); ++kind) {
    at::Tensor& values = end.buffer_values[kind];
    values = at::where(finite.to(values.device(), at::kBool), values, before_->buffer_values[kind]);
  }
  return_to(end);
}

void Replay::cancel() {
  if (before_) {
    return_to(*before_);
  }
}

Replay::Moment Replay::record() const {
  Moment moment;
  for (at::Generator generator : generators_) {
    const std::lock_guard<std::mutex> lock(generator.mutex());
    moment.generator_states.push_back(generator.get_state());
  }
  for (const std::vector<at::Tensor>& kind : buffers_) {
    std::vector<at::Tensor> flat;
    flat.reserve(kind.size());
    for (const at::Tensor& buffer : kind) {
      flat.push_back(buffer.reshape({-1}));
    }
    moment.buffer_values.push_back(at::cat(flat));
  }
  return moment;
}

void Replay::return_to(const Moment& moment) {
  for (std::size_t i = 0; i < generators_.size(); ++i) {
    const std::lock_guard<std::mutex> lock(generators_[i].mutex());
    generators_[i].set_state(moment.generator_states[i]);
  }
  for (std::size_t kind = 0; kind < buffers_.size(); ++kind) {
    std::vector<at::Tensor> values;
    std::int64_t offset = 0;
    for (const at::Tensor& buffer : buffers_[kind]) {
      values.push_back(
          moment.buffer_values[kind].narrow(0, offset, buffer.numel()).view(buffer.sizes()));
      offset += buffer.numel();
    }
    copy_each(buffers_[kind], values);
  }
}

}  // namespace cacute::detail

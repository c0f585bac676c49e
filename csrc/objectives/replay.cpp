#include "objectives/replay.h"

#include <c10/util/ScopeExit.h>

#include <algorithm>
#include <array>
#include <mutex>
#include <unordered_set>
#include <utility>

#include "libtorch/compat.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "vectors/algebra.h"
#include "vectors/multi_tensor.h"

namespace cacute::detail {
namespace {

/// A buffer's values before a pass, after it, and after another. If those approach a limit as a
/// moving average does, the second become that limit.
void extrapolate(const at::Tensor& start, const at::Tensor& once, const at::Tensor& twice) {
  const at::ScalarType type = accumulator_type(start.device());
  const at::Tensor first = once.to(type) - start;
  const at::Tensor second = twice.to(type) - once;
  const at::Tensor square = first.square().sum();
  const at::Tensor ratio = (first * second).sum() / square;
  const at::Tensor is_geometric = (second - ratio * first).square().sum().le(square * 1e-4);
  // Stop short by what rounding may add, or a variance near 0 could turn negative.
  const at::Tensor doubt = 4 * epsilon(once.scalar_type()) / (1 - ratio).square();
  const at::Tensor settles = is_geometric & ratio.gt(0) & ratio.lt(1) & doubt.lt(0.5);
  once.copy_(at::where(settles, start + first * (1 - doubt) / (1 - ratio), once.to(type)));
}

}  // namespace

Replay::Replay(const std::vector<at::Tensor>& parameters, const std::vector<at::Tensor>& buffers,
               std::vector<at::Generator> generators)
    : generators_(std::move(generators)) {
  // A frozen part of the model may draw its numbers on a device that has none of the parameters.
  const std::vector<at::Device> in_use = accelerators_in_use();
  std::unordered_set<at::Device> devices(in_use.begin(), in_use.end());
  devices.emplace(at::kCPU);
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
    if (listed.insert(identity_of(buffer)).second) {
      members.push_back(buffer);
    }
  }
}

void Replay::rewind() {
  if (!before_) {
    before_ = record();
    // cuDNN's RNNs keep a dropout state of their own, which they seed anew after `set_state`. The
    // first pass must start as the later ones will.
    set_generators(*before_, /*with_host=*/false);
    return;
  }
  if (!after_first_pass_) {
    after_first_pass_ = record();
  }
  return_to(*before_);
}

std::int64_t Replay::settle_buffers(const std::function<void()>& pass) {
  if (buffers_.empty() || !before_) {
    return 0;
  }
  pass();
  const Moment once = record();
  {
    const std::vector<at::Tensor> start = std::exchange(before_->buffer_values, once.buffer_values);
    const auto at_end = c10::make_scope_exit([&] { before_->buffer_values = start; });
    pass();
  }
  const Moment twice = record();
  for (std::size_t kind = 0; kind < buffers_.size(); ++kind) {
    const auto pieces = [&](const Moment& moment) {
      return split_like(moment.buffer_values[kind], buffers_[kind]);
    };
    const std::array<Tensors, 3> values{pieces(*before_), pieces(once), pieces(twice)};
    for (std::size_t i = 0; buffers_[kind][0].is_floating_point() && i < values[0].size(); ++i) {
      extrapolate(values[0][i], values[1][i], values[2][i]);
    }
  }
  after_first_pass_ = once;
  return 2;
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
    // `joined` shares the memory of a single tensor.
    moment.buffer_values.push_back(kind.size() == 1 ? joined(kind).clone() : joined(kind));
  }
  return moment;
}

void Replay::set_generators(const Moment& moment, bool with_host) {
  for (std::size_t i = 0; i < generators_.size(); ++i) {
    if (with_host || !generators_[i].device().is_cpu()) {
      const std::lock_guard<std::mutex> lock(generators_[i].mutex());
      generators_[i].set_state(moment.generator_states[i]);
    }
  }
}

void Replay::return_to(const Moment& moment) {
  set_generators(moment, /*with_host=*/true);
  for (std::size_t kind = 0; kind < buffers_.size(); ++kind) {
    copy_each(buffers_[kind], split_like(moment.buffer_values[kind], buffers_[kind]));
  }
}

}  // namespace cacute::detail

#include "vectors/reading.h"

#include "libtorch/operators.h"
#include "vectors/algebra.h"

namespace cacute::detail {

void Reading::add(const at::Tensor& tensor, Receive receive) {
  if (tensor.is_cpu()) {
    receive(on_host(tensor));
  } else {
    pending_.emplace_back(tensor, std::move(receive));
  }
}

void Reading::finish() {
  if (pending_.empty()) {
    return;
  }
  std::vector<at::Tensor> vectors;
  vectors.reserve(pending_.size());
  for (const auto& [tensor, receive] : pending_) {
    vectors.push_back(tensor.reshape({-1}).to(accumulator_type(tensor.device())));
  }
  const at::Tensor all = on_host(at::cat(vectors));
  std::int64_t offset = 0;
  for (const auto& [tensor, receive] : std::exchange(pending_, {})) {
    receive(all.narrow(0, offset, tensor.numel()).view(tensor.sizes()));
    offset += tensor.numel();
  }
}

bool RareChecks::any(const at::Tensor& marks) {
  const at::Tensor answer = marks.any();
  if (assumes_ && !answer.is_cpu()) {
    assumed_ = assumed_.defined() ? assumed_ | answer : answer;
    return false;
  }
  const bool is_yes = read(answer) != 0;
  had_yes_ = had_yes_ || is_yes;
  return is_yes;
}

bool RareChecks::has_been_wrong() const {
  return assumed_.defined() && read(assumed_) != 0;
}

at::Tensor RareChecks::unless_wrong(const at::Tensor& assumed, const at::Tensor& safe) const {
  return assumed_.defined() ? at::where(assumed_, safe, assumed) : assumed;
}

bool RareChecks::was_wrong(Reading& reading) const {
  at::Tensor answer;
  if (assumed_.defined()) {
    reading.add(assumed_, answer);
  }
  reading.finish();
  return answer.defined() && read(answer) != 0;
}

at::Tensor on_host(const at::Tensor& tensor) {
  const bool is_there = tensor.is_cpu() && tensor.scalar_type() == at::kDouble;
  return (is_there ? tensor : tensor.cpu().to(at::kDouble)).contiguous();
}

}  // namespace cacute::detail

#include "objectives/distributed_objective.h"

#include <exception>

#include "base/errors.h"
#include "gradients/failures.h"
#include "libtorch/operators.h"

namespace cacute::detail {
namespace {

// A message is this header, then the vector.
enum Header : std::uint8_t {
  kWeight,
  kFailures,
  kEndings,
  kNoScalar,
  kNoVector,
  kScalar,
  kHeaderSize
};

std::exception_ptr failure_elsewhere(double ranks) {
  return std::make_exception_ptr(c10::Error(
      fmt::format("cacute: the closure failed on {} other rank(s), so the step was undone on all",
                  ranks),
      /*backtrace=*/{}));
}

}  // namespace

Evaluation DistributedObjective::evaluate(const at::Tensor& x) {
  return mean(x, x.numel(), [&] { return local_.evaluate(x); });
}

Evaluation DistributedObjective::evaluate_for_curvature(const at::Tensor& x) {
  return mean(x, x.numel(), [&] { return local_.evaluate_for_curvature(x); });
}

at::Tensor DistributedObjective::loss(const at::Tensor& x) {
  return mean(x, 0, [&] { return Evaluation{local_.loss(x), {}}; }).loss;
}

at::Tensor DistributedObjective::hessian_product(const at::Tensor& x, const at::Tensor& v) {
  at::Tensor product = mean(x, x.numel(), [&] {
                         return Evaluation{{}, local_.hessian_product(x, v)};
                       }).gradient;
  has_second_derivative_ = has_second_derivative_ && product.defined();
  return product;
}

Evaluation DistributedObjective::mean(const at::Tensor& x, std::int64_t size,
                                      const std::function<Evaluation()>& answer) {
  if (ending_) {
    std::rethrow_exception(ending_);
  }
  at::Tensor message = at::zeros({kHeaderSize + size}, x.options());
  const at::Tensor vector = message.narrow(0, kHeaderSize, size);
  Evaluation local;
  std::exception_ptr failure;
  try {
    local = answer();
    // The mean loss of an empty shard is NaN, and must not count.
    if (local.loss.defined() && shard_size_ > 0) {
      message[kScalar].add_(local.loss, shard_size_);
    }
    if (local.gradient.defined() && shard_size_ > 0) {
      vector.add_(local.gradient, shard_size_);
    }
  } catch (...) {
    // The other ranks wait for this message, so it goes out before the exception does.
    failure = std::current_exception();
  }
  const bool ends_step = failure && !may_be_caused_by(failure, Cause::OutsideDomain);
  message.narrow(0, 0, kScalar)
      .copy_(at::tensor({shard_size_, failure ? 1.0 : 0.0, ends_step ? 1.0 : 0.0,
                         local.loss.defined() ? 0.0 : 1.0, local.gradient.defined() ? 0.0 : 1.0},
                        at::kDouble));
  try {
    communicator_.all_reduce(message);
  } catch (...) {
    ending_ = failure ? failure : std::current_exception();
    std::rethrow_exception(ending_);
  }

  const at::Tensor host_header = message.narrow(0, 0, kScalar).cpu().to(at::kDouble);
  const auto* header = host_header.data_ptr<double>();
  if (header[kFailures] > 0) {
    failure = failure ? failure : failure_elsewhere(header[kFailures]);
    ending_ = header[kEndings] > 0 ? failure : nullptr;
    std::rethrow_exception(failure);
  }
  if (!(header[kWeight] > 0)) {
    refuse("cacute: shard_size is 0 on every rank");
  }
  message.div_(header[kWeight]);
  return {header[kNoScalar] > 0 ? at::Tensor()
                                : message[kScalar].to(local.loss.scalar_type(), false, true),
          header[kNoVector] > 0 ? at::Tensor() : vector};
}

void broadcast(const Communicator& communicator, const at::Tensor& tensor) {
  const at::Tensor real = tensor.is_complex() ? at::view_as_real(tensor) : tensor;
  const at::ScalarType type = at::promote_types(real.scalar_type(), at::kFloat);
  at::Tensor sum = at::zeros(real.sizes(), real.options().dtype(type));
  if (communicator.rank == 0) {
    sum.copy_(real);
  }
  communicator.all_reduce(sum);
  // A write would spoil the graph of gradients that are waiting for the step.
  if (!at::equal(real.to(type), sum)) {
    real.copy_(sum);
  }
}

}  // namespace cacute::detail

#pragma once

#include <cacute/communicator.h>
#include <cacute/objective.h>

#include <exception>
#include <functional>

namespace cacute::detail {

/// The mean of every rank's objective, weighted by shard size. Each answer costs one all-reduce,
/// which also carries whether a rank failed, so that all ranks take the same decisions.
class DistributedObjective : public Objective {
 public:
  /// `has_second_derivative` is cleared on all ranks when one of them lacks it.
  DistributedObjective(Objective& local, const Communicator& communicator, double shard_size,
                       bool& has_second_derivative)
      : local_(local),
        communicator_(communicator),
        shard_size_(shard_size),
        has_second_derivative_(has_second_derivative) {}

  Evaluation evaluate(const at::Tensor& x) override;
  Evaluation evaluate_for_curvature(const at::Tensor& x) override;
  at::Tensor loss(const at::Tensor& x) override;
  at::Tensor hessian_product(const at::Tensor& x, const at::Tensor& v) override;

 private:
  /// The mean of a scalar and of a vector of `size` entries. Either is undefined in the result if
  /// it is on any rank.
  Evaluation mean(const at::Tensor& x, std::int64_t size,
                  const std::function<Evaluation()>& answer);

  Objective& local_;
  const Communicator& communicator_;
  double shard_size_;
  bool& has_second_derivative_;
  /// Set once some rank has left the step. No message may follow, since none would be answered.
  std::exception_ptr ending_;
};

/// Gives every rank the values of rank 0.
void broadcast(const Communicator& communicator, const at::Tensor& tensor);

}  // namespace cacute::detail

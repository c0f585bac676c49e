#pragma once

#include <cacute/objective.h>

#include <cstdint>
#include <cstring>
#include <memory>
#include <vector>

#include "problems/linear_problem.h"

namespace cacute::problems {

/// An objective for a linear problem. It remembers its last point, so that a step can start from
/// the work that ended the step before.
class ProblemObjective : public Objective {
 public:
  /// How many calls of `evaluate` the memory answered.
  std::int64_t repeats() const { return repeats_; }

  /// What a checkpoint needs so that a resumed run rounds as an unbroken one does.
  virtual std::vector<at::Tensor> memory() const { return {}; }
  virtual void set_memory(const std::vector<at::Tensor>& /*memory*/) {}

 protected:
  /// Compares values on the host only, where it does not stall a device.
  static bool is_same_point(const at::Tensor& x, const at::Tensor& known) {
    return known.defined() &&
           (x.is_same(known) || (x.is_cpu() && x.is_contiguous() && x.nbytes() == known.nbytes() &&
                                 std::memcmp(x.data_ptr(), known.data_ptr(), x.nbytes()) == 0));
  }

  std::int64_t repeats_ = 0;
};

/// Derivatives by formula. A trial along a ray needs no product with A.
std::unique_ptr<ProblemObjective> closed_form_objective(LinearProblem problem);

/// Derivatives of `LinearProblem::loss` by autograd.
std::unique_ptr<ProblemObjective> autograd_objective(LinearProblem problem);

}  // namespace cacute::problems

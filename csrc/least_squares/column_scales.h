#pragma once

#include <ATen/core/Tensor.h>

#include <map>
#include <string>
#include <utility>
#include <vector>

#include "vectors/per_fit.h"

namespace cacute::detail {

/// D in the damping λ‖Dv‖², which makes a fit independent of its parameters' units. It follows the
/// lengths of the Jacobian's columns. It falls only slowly, so that a parameter whose column fades
/// does not run off. And it stays up where the residuals' own curvature, which JᵀJ lacks, is what
/// holds a parameter in place.
class ColumnScales {
 public:
  static ColumnScales from(const std::map<std::string, at::Tensor>& tensors);
  void write_to(std::map<std::string, at::Tensor>& tensors) const;

  /// Undefined before the first `update`.
  const at::Tensor& values() const { return values_; }
  /// 1/D, and 0 for a column that has always been zero.
  const at::Tensor& inverses() const { return inverses_; }
  const at::Tensor& inverses_on_host() const { return inverses_on_host_; }

  /// Gives these entries one scale, the largest of theirs. A network's weights have the same unit,
  /// and one whose neuron is idle would otherwise take wild steps.
  void share_among(std::vector<std::int64_t> entries) { shared_ = std::move(entries); }
  /// For the fits that accept a step. `stale_gradient` is the old Jacobian's at the new residuals.
  void note_step(const Fits& fits, const at::Tensor& step, const at::Tensor& stale_gradient);
  /// Has that reading bring the noted steps to the host, for the next `update`.
  void read_steps(Reading& reading);
  /// For each new Jacobian, from its figures on the host. The fits that have not moved keep their
  /// scales. No scale is below its floor, if those are defined. `like` has the device and dtype for
  /// the results.
  void update(const Fits& moved, const at::Tensor& norms, const at::Tensor& gradient,
              const at::Tensor& floors, const at::Tensor& like);
  void keep(const Fits& fits);
  /// Adds fits at the end, whose scales are 0 until the next `update`.
  void add_fits(std::int64_t count);

 private:
  /// [fits, fields, n] in float64 on the host, where a loop is far cheaper than many small
  /// launches.
  at::Tensor history_;
  at::Tensor values_;
  at::Tensor inverses_;
  at::Tensor inverses_on_host_;
  /// What `note_step` was given, with a row for every fit. It waits on its device for a reading.
  at::Tensor steps_;
  at::Tensor stale_gradients_;
  std::vector<std::int64_t> shared_;
};

}  // namespace cacute::detail

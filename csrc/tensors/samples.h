#pragma once

// A fixed sample of each tensor's entries, which tells how far the tensor has come from its start
// at a small share of the cost of a copy. It depends on the whole tensor's size alone, so ranks
// pick the same entries however the tensor is split.

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <utility>
#include <vector>

#include "tensors/parameter_views.h"

namespace cacute::detail {

/// The sample is the real entries 0, stride, 2·stride, … in the order of their indices.
struct SampleGrid {
  explicit SampleGrid(std::int64_t entries);

  std::int64_t stride = 1;
  std::int64_t count = 0;
};

TensorField::Shape sample_shape(at::IntArrayRef real_shape, const OptionSet& options);

/// The sums of `kernels::SampleSum` for each view.
class SampleProbe {
 public:
  /// Launches the pass. Without averaging, the last two are empty.
  SampleProbe(ParameterViews& views, const Tensors& starts, const Tensors& gaps,
              const Tensors& fingerprints);

  /// What must be read from the views' home device. It may be undefined.
  at::Tensor unread() const { return sums_.unread(views_.home()); }
  /// Weighted estimates for the whole tensors, as far as this rank's parts go. The gains are sums
  /// over the entries, and the squares are means.
  std::vector<Sums::Row> finish(const std::vector<double>& read) const;

 private:
  const ParameterViews& views_;
  Sums sums_;
};

/// Brings the sampled values of some views to the host.
class SampleReader {
 public:
  SampleReader(ParameterViews& views, const std::vector<bool>& chosen);

  const at::Tensor& unread() const { return unread_; }
  /// Each chosen view's whole sample, with 0 for the entries that this rank lacks.
  std::vector<std::vector<double>> finish(const std::vector<double>& read) const;

 private:
  const ParameterViews& views_;
  std::vector<bool> chosen_;
  at::Tensor unread_;
  /// The views that `unread_` is about.
  std::vector<std::pair<std::size_t, SampleRun>> unread_runs_;
};

/// Puts each sample that is not empty into that field of its view, in a new tensor.
void set_samples(ParameterViews& views, const TensorField& field,
                 const std::vector<std::vector<double>>& samples);

}  // namespace cacute::detail

#include "jacobians/recording.h"

#include <ATen/core/grad_mode.h>
#include <torch/csrc/autograd/autograd.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "gradients/gradient_graph.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "vectors/algebra.h"

namespace cacute::detail {

namespace {

/// The derivative of `sign` is a tensor of zeros that has no memory.
bool is_materialized(const at::Tensor& gradient) {
  return gradient.defined() && !is_implied_zero(gradient);
}

/// A copy, since the function may hand back the same tensor each time.
at::Tensor copy_as_rows(const at::Tensor& output, const at::Tensor& x) {
  const std::int64_t count = output.numel() / x.size(0);
  if (x.is_cpu() && is_plain_float64(output)) {
    at::Tensor rows = host_rows(x.size(0), count);
    std::copy_n(output.data_ptr<double>(), output.numel(), rows.data_ptr<double>());
    return rows;
  }
  const at::NoGradGuard no_grad;
  at::Tensor rows = at::empty({x.size(0), count}, x.options());
  rows.view(output.sizes()).copy_(output);
  return rows;
}

}  // namespace

Recording::Recording(at::Tensor x, Call call)
    : x_(std::move(x)), call_(std::move(call)), residuals_(copy_as_rows(call_.output, x_)) {}

const GraphSurvey& Recording::survey() {
  if (!survey_) {
    survey_ = survey_graph(call_.output);
  }
  return *survey_;
}

at::Tensor Recording::as_seed(const at::Tensor& u) const {
  return u.to(call_.output.options()).reshape(call_.output.sizes());
}

at::Tensor Recording::joined_gradients(const Tensors& gradients) const {
  if (gradients.size() == 1 && is_materialized(gradients[0])) {
    return dense_and_real(gradients[0]).to(x_.options()).reshape(x_.sizes()).contiguous();
  }
  const at::Tensor sum = at::zeros({x_.numel()}, x_.options());
  for (std::size_t leaf = 0; leaf < gradients.size(); ++leaf) {
    if (is_materialized(gradients[leaf])) {
      const at::Tensor piece = dense_and_real(gradients[leaf]).to(x_.device()).reshape({-1});
      sum.narrow(0, call_.offsets[leaf], piece.numel()).add_(piece);
    }
  }
  return sum.view(x_.sizes());
}

at::Tensor Recording::pull(const at::Tensor& u, bool keep_graph) {
  if (!survey().has_reentrant_checkpoint) {
    return joined_gradients(torch::autograd::grad({call_.output}, call_.leaves, {as_seed(u)},
                                                  keep_graph, false, /*allow_unused=*/true));
  }
  // PyTorch's checkpoint refuses `autograd::grad`.
  torch::autograd::backward({call_.output}, {as_seed(u)}, keep_graph);
  Tensors gradients;
  for (const at::Tensor& leaf : call_.leaves) {
    gradients.push_back(std::exchange(leaf.mutable_grad(), at::Tensor()));
  }
  return joined_gradients(gradients);
}

bool Recording::record_pull() {
  if (survey().has_reentrant_checkpoint || survey().compiled_function) {
    return false;
  }
  const at::AutoGradMode recording(true);
  const at::Tensor seed = at::zeros(call_.output.sizes(), call_.output.options()).requires_grad_();
  pulled_ = torch::autograd::grad({call_.output}, call_.leaves, {seed}, /*retain_graph=*/true,
                                  /*create_graph=*/true, /*allow_unused=*/true);
  for (at::Tensor& gradient : pulled_) {
    gradient = gradient.defined() && gradient.is_sparse() ? gradient.to_dense() : gradient;
  }
  seed_ = seed;
  // A custom function may lose its second derivative with no error.
  if (survey().custom_function && !push_agrees_with_pull()) {
    seed_.reset();
  }
  return can_push();
}

bool Recording::push_agrees_with_pull() {
  const at::NoGradGuard no_grad;
  const at::Tensor u = probe_vector(residuals_.size(1), 1, x_).expand_as(residuals_);
  const at::Tensor pulled = pull(u, /*keep_graph=*/true);
  // Along these, every column counts alike.
  const at::Tensor v = (probe_vector(x_.size(1), 2, x_) / pulled).nan_to_num_(0.0, 0.0, 0.0);
  const at::Tensor pushed = push(v) * u;
  const at::Tensor gap = (pushed.sum(1) - (pulled * v).sum(1)).abs();
  const double tolerance = std::sqrt(std::max(survey().epsilon, epsilon(x_.scalar_type())));
  return read(gap.gt(tolerance * (1 + pushed.abs().sum(1))).any()) == 0;
}

at::Tensor Recording::push(const at::Tensor& v) const {
  const at::Tensor flat = v.reshape({-1});
  Tensors outputs;
  Tensors seeds;
  for (std::size_t leaf = 0; leaf < pulled_.size(); ++leaf) {
    if (detail::has_graph(pulled_[leaf])) {
      outputs.push_back(pulled_[leaf]);
      seeds.push_back(
          piece_for(call_.leaves[leaf], flat, call_.offsets[leaf]).to(pulled_[leaf].options()));
    }
  }
  const at::Tensor product =
      outputs.empty() ? at::Tensor()
                      : torch::autograd::grad(outputs, {seed_}, seeds, /*retain_graph=*/true,
                                              /*create_graph=*/false, /*allow_unused=*/true)[0];
  return is_materialized(product)
             ? product.to(x_.options()).reshape(residuals_.sizes()).contiguous()
             : at::zeros_like(residuals_);
}

}  // namespace cacute::detail

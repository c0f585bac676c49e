#include "fitting/user_function.h"

#include <ATen/core/grad_mode.h>
#include <c10/core/InferenceMode.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <utility>

#include "base/errors.h"
#include "gradients/failures.h"
#include "inference/names.h"
#include "libtorch/node_calls.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "vectors/algebra.h"
#include "vectors/entry_bounds.h"

namespace cacute::detail {

StartForm::StartForm(const at::Tensor& start, bool is_batch, const char* caller)
    : is_batch_(is_batch), caller_(caller) {
  if (c10::InferenceMode::is_enabled()) {
    refuse("{}: cannot run in inference mode, which has no gradients", caller);
  }
  if (!start.defined() || !(start.is_floating_point() || start.is_complex()) ||
      start.layout() != at::kStrided || start.is_meta()) {
    refuse("{}: the start must be a dense floating-point tensor, got {}", caller,
           start.defined() ? start.toString() : "none");
  }
  start_ = start.detach();
  if (is_batch && start.dim() < 2) {
    refuse("{}: in a batch, the start must have shape [fits, n], got [{}]; expand it", caller,
           fmt::join(start.sizes(), ", "));
  }
  size_ =
      c10::multiply_integers(start.sizes().slice(is_batch ? 1 : 0)) * (start.is_complex() ? 2 : 1);
  if (size_ == 0) {
    refuse("{}: the start has no parameters; its shape is [{}]", caller,
           fmt::join(start.sizes(), ", "));
  }
}

Starts StartForm::starts(const FitOptions& options) const {
  check_names(options.names, size_, caller_);
  if (options.starts < 1) {
    refuse("{}: starts must be at least 1, got {}", caller_, options.starts);
  }
  const Limits bounds = limits(options);
  const at::Tensor rows = dense_and_real(start_)
                              .to(accumulator_type(start_.device()))
                              .reshape({fits(), size_})
                              .clone(at::MemoryFormat::Contiguous);
  return {bounds.project(rows), bounds};
}

at::Tensor StartForm::spread(const at::Tensor& figure) const {
  return figure.to(start_.device(), accumulator_type(start_.device()))
      .expand(start_.sizes())
      .reshape({fits(), -1})
      .repeat_interleave(start_.is_complex() ? 2 : 1, 1);
}

at::Tensor StartForm::rounded(const at::Tensor& rows) const {
  const at::ScalarType real = c10::toRealValueType(type());
  return real == rows.scalar_type() ? rows : rows.to(real).to(rows.scalar_type());
}

Limits StartForm::limits(const FitOptions& options) const {
  if (!options.lower_bound.defined() && !options.upper_bound.defined()) {
    return {};
  }
  const auto [lower, upper] =
      bounds_of_entries(start_, options.lower_bound, options.upper_bound, caller_);
  const at::TensorOptions wide = start_.options().dtype(accumulator_type(start_.device()));
  return {lower.view({fits(), size_}).to(wide), upper.view({fits(), size_}).to(wide)};
}

at::Tensor StartForm::to_user_as_real(const at::Tensor& rows) const {
  std::vector<std::int64_t> shape = start_.sizes().vec();
  if (is_batch_) {
    shape[0] = rows.size(0);
  }
  if (start_.is_complex()) {
    shape.push_back(2);
  }
  if (c10::toRealValueType(type()) == at::kDouble && is_plain_float64(rows) &&
      !rows.requires_grad()) {
    at::Tensor copy = undispatched_empty(shape, at::kDouble);
    std::copy_n(rows.data_ptr<double>(), rows.numel(), copy.data_ptr<double>());
    return copy;
  }
  return rows.reshape(shape).to(c10::toRealValueType(type()), false, /*copy=*/true,
                                at::MemoryFormat::Contiguous);
}

at::Tensor StartForm::to_user(const at::Tensor& rows) const {
  const at::Tensor real = to_user_as_real(rows);
  return start_.is_complex() ? at::view_as_complex(real).clone() : real;
}

UserFunction::UserFunction(const StartForm& form, BatchFunction function, BatchFunction derivative)
    : shared_(std::make_shared<Shared>(
          Shared{form, std::move(function), std::move(derivative), current_dispatch_modes()})) {}

std::shared_ptr<UserFunction> UserFunction::with(Tensors args) const {
  auto part = std::make_shared<UserFunction>(*this);
  part->args_ = std::move(args);
  return part;
}

std::shared_ptr<ResidualFunction> UserFunction::of(const Fits& fits) const {
  Tensors args;
  for (const at::Tensor& arg : args_) {
    args.push_back(rows_of(arg, fits));
  }
  return with(std::move(args));
}

at::Tensor UserFunction::run(const BatchFunction& code, const at::Tensor& x) const {
  clear_autocast_cache();
  const DispatchModesGuard modes(shared_->caller_modes);
  // The function may take derivatives of its own.
  const at::AutoGradMode recording(true);
  return code(x, args_);
}

Call UserFunction::call_once(const at::Tensor& x, bool with_graph) const {
  const at::Tensor leaf = shared_->form.to_user(x).set_requires_grad(with_graph);
  const std::uint64_t first_node = next_node_number();
  const at::Tensor output = run(shared_->function, leaf);
  const bool has_other_graph = !with_graph && output.requires_grad();
  shared_->reads_graph = shared_->reads_graph || (has_other_graph && !leaf.requires_grad());
  return {has_other_graph ? output.detach() : output, {leaf}, {0}, first_node};
}

Call UserFunction::call(const at::Tensor& x, bool needs_graph) {
  const bool is_first = !std::exchange(shared_->has_been_called, true);
  try {
    return call_once(x, needs_graph && !shared_->refuses_graph);
  } catch (const std::exception& error) {
    const bool is_our_refusal = dynamic_cast<const c10::ValueError*>(&error) != nullptr;
    if (!is_first || !needs_graph || is_our_refusal ||
        !may_be_caused_by(error, Cause::MissingDerivative)) {
      throw;
    }
  }
  shared_->refuses_graph = true;
  return call_once(x, /*with_graph=*/false);
}

at::Tensor UserFunction::jacobian(const at::Tensor& x) {
  return run(shared_->derivative, shared_->form.to_user(x));
}

at::Tensor UserFunction::output_at(const at::Tensor& x) const {
  return run(shared_->function, shared_->form.to_user(x));
}

double UserFunction::epsilon() const {
  return detail::epsilon(shared_->form.type());
}

BatchFunction without_args(const FitFunction& function) {
  if (!function) {
    return nullptr;
  }
  return [function](const at::Tensor& x, const Tensors& /*args*/) { return function(x); };
}

}  // namespace cacute::detail

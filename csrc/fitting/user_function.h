#pragma once

#include <cacute/fitting/least_squares.h>

#include <memory>
#include <vector>

#include "jacobians/residual_function.h"
#include "libtorch/dispatch_modes.h"

namespace cacute::detail {

/// Where some fits begin, within their bounds. Each has a row.
struct Starts {
  at::Tensor rows;
  Limits limits;
};

/// The form in which the user gave x, and in which it goes back.
class StartForm {
 public:
  /// Refuses a start that cannot be fitted.
  StartForm(const at::Tensor& start, bool is_batch, const char* caller);

  bool is_batch() const { return is_batch_; }
  const char* caller() const { return caller_; }
  at::ScalarType type() const { return start_.scalar_type(); }
  std::int64_t fits() const { return is_batch_ ? start_.size(0) : 1; }
  /// The real entries of one fit.
  std::int64_t size() const { return size_; }

  /// It also checks the names and the number of starts.
  Starts starts(const FitOptions& options) const;
  /// A row for each fit, from a real figure that is broadcast to the start.
  at::Tensor spread(const at::Tensor& figure) const;
  /// As the function would get them.
  at::Tensor rounded(const at::Tensor& rows) const;
  /// New memory in the user's form, from some fits' rows.
  at::Tensor to_user(const at::Tensor& rows) const;
  /// The same for a real figure of each entry.
  at::Tensor to_user_as_real(const at::Tensor& rows) const;

 private:
  Limits limits(const FitOptions& options) const;

  at::Tensor start_;
  bool is_batch_;
  const char* caller_;
  std::int64_t size_ = 0;
};

/// A function that takes x as its argument.
class UserFunction : public ResidualFunction {
 public:
  /// `derivative` may be null. The function may return anything real.
  UserFunction(const StartForm& form, BatchFunction function, BatchFunction derivative);

  /// For the fits that these are the arguments of.
  std::shared_ptr<UserFunction> with(Tensors args) const;

  Call call(const at::Tensor& x, bool needs_graph) override;
  bool has_jacobian() const override { return shared_->derivative != nullptr; }
  at::Tensor jacobian(const at::Tensor& x) override;
  at::Tensor rounded(const at::Tensor& x) const override { return shared_->form.rounded(x); }
  double epsilon() const override;
  const char* caller() const override { return shared_->form.caller(); }
  bool is_batch() const override { return shared_->form.is_batch(); }
  std::shared_ptr<ResidualFunction> of(const Fits& fits) const override;

  /// With the graph of x, and of all that the function reads.
  at::Tensor output_at(const at::Tensor& x) const;
  /// Whether a call without a graph of x has had one all the same.
  bool reads_graph() const { return shared_->reads_graph; }

 private:
  struct Shared {
    StartForm form;
    BatchFunction function;
    BatchFunction derivative;
    DispatchModes caller_modes;
    bool has_been_called = false;
    /// Set if the function refuses an x that requires a gradient, as NumPy does.
    bool refuses_graph = false;
    bool reads_graph = false;
  };

  Call call_once(const at::Tensor& x, bool with_graph) const;
  at::Tensor run(const BatchFunction& code, const at::Tensor& x) const;

  std::shared_ptr<Shared> shared_;
  Tensors args_;
};

/// Null for null.
BatchFunction without_args(const FitFunction& function);

}  // namespace cacute::detail

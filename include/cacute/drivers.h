#pragma once

// The three bases of the methods. Each has a driver, which takes a step from the user's call to the
// method's rule and back, and declares what that driver asks of a rule.

#include <cacute/optimizer.h>

#include <cstdint>
#include <optional>
#include <utility>
#include <vector>

namespace cacute {

namespace detail {
class FullBatchDriver;
class FullBatchStep;
class LeastSquaresDriver;
class MiniBatchDriver;
class MiniBatchStep;
class ParameterViews;
struct LeastSquaresStep;
struct Move;
struct StateLayout;

/// What a method needs at the start of a step.
enum class Opening : std::uint8_t {
  Gradient,
  /// The gradient, with its graph kept for a Hessian-vector product.
  GradientWithGraph,
  /// The gradient and the curvature along it.
  Curvature,
};
}  // namespace detail

/// The base of methods that take one gradient and never go back. They update the parameters in
/// place, and keep a state for each.
class MiniBatchOptimizer : public Optimizer {
 protected:
  MiniBatchOptimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                     const OptionSet& defaults);

 private:
  friend class detail::MiniBatchDriver;

  /// The method's rule.
  virtual detail::Move update(detail::MiniBatchStep& step) const = 0;
  virtual const detail::StateLayout& state_layout() const = 0;
  /// Brings what is particular to the method from any earlier format into the present one.
  virtual void migrate(Snapshot& /*snapshot*/) const {}
  /// Under `averaging`, gives the parameters the values for this mode. The views have no gradients.
  virtual void switch_values(detail::ParameterViews& /*views*/, detail::Mode /*mode*/,
                             std::optional<detail::Mode> /*present*/) const {}
};

/// The base of methods that search: they evaluate one loss at many points, and may undo a step.
class FullBatchOptimizer : public Optimizer {
 protected:
  FullBatchOptimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                     const OptionSet& defaults);

 private:
  friend class detail::FullBatchDriver;

  virtual detail::Opening opening(const detail::FullBatchStep& /*step*/) const {
    return detail::Opening::Gradient;
  }
  /// The method's rule. The start of the step is finite and has not converged.
  virtual detail::Move advance(detail::FullBatchStep& step) const = 0;
};

/// The base of methods whose closure returns residuals.
class LeastSquaresOptimizer : public Optimizer {
 protected:
  LeastSquaresOptimizer(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                        const OptionSet& defaults);

 private:
  friend class detail::LeastSquaresDriver;

  /// The method's rule.
  virtual detail::Move fit(detail::LeastSquaresStep& step) const = 0;
};

/// Gives a method on one of the three bases the constructors of `torch::optim::Adam`.
template <typename MethodOptions, typename Base>
class Method : public Base {
 public:
  using OptionsType = MethodOptions;

  /// \param groups The parameters, in groups that may have options of their own.
  /// \param defaults The options of the groups that have none.
  explicit Method(const std::vector<torch::optim::OptimizerParamGroup>& groups,
                  const MethodOptions& defaults = {})
      : Base(groups, defaults) {}

  /// \param parameters The tensors to train, as one group.
  /// \param defaults Their options.
  explicit Method(std::vector<at::Tensor> parameters, const MethodOptions& defaults = {})
      : Base({torch::optim::OptimizerParamGroup(std::move(parameters))}, defaults) {}

 protected:
  const MethodOptions& options() const {
    return static_cast<const MethodOptions&>(this->shared_options());
  }
};

}  // namespace cacute

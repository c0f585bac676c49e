#include "gradients/differentiator.h"

#include <torch/csrc/autograd/autograd.h>

#include <unordered_set>
#include <utility>

#include "base/errors.h"
#include "gradients/failures.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"

namespace cacute::detail {
namespace {

/// `autograd::grad` runs only the nodes that lead to its inputs, and a custom function may hide
/// parameters. With every leaf of the graph among the inputs, all nodes run.
Tensors with_other_leaves(Tensors leaves, const GraphSurvey& survey) {
  std::unordered_set<const void*> listed;
  for (std::size_t i = 0; !survey.leaves.empty() && i < leaves.size(); ++i) {
    listed.insert(identity_of(leaves[i]));
  }
  for (const at::Tensor& leaf : survey.leaves) {
    if (leaf.requires_grad() && listed.insert(identity_of(leaf)).second) {
      leaves.push_back(leaf);
    }
  }
  return leaves;
}

}  // namespace

Tensors Differentiator::gradients_of(const at::Tensor& loss, bool keep_graph) {
  const GraphSurvey survey = survey_graph(loss);
  parameters_.note_working_epsilon(survey.epsilon);
  return keep_graph && has_second_derivative_
             ? derivative_with_graph(loss, survey)
             : derivative(loss, survey, /*keep_graph=*/false).gradients;
}

Differentiator::Derivative Differentiator::derivative(const at::Tensor& loss,
                                                      const GraphSurvey& survey,
                                                      bool keep_graph) const {
  // PyTorch's checkpoint refuses `autograd::grad`. Otherwise that is better than `backward`, which
  // writes to the `.grad()` of tensors that are not ours.
  if (survey.has_reentrant_checkpoint) {
    torch::autograd::backward({loss});
    return {parameters_.take_gradients(), /*is_reentrant=*/true};
  }
  Derivative result{torch::autograd::grad({loss}, with_other_leaves(parameters_.leaves(), survey),
                                          {}, keep_graph, keep_graph, /*allow_unused=*/true)};
  const Tensors hidden = parameters_.take_gradients();
  result.gradients.resize(hidden.size());
  for (std::size_t leaf = 0; leaf < hidden.size(); ++leaf) {
    if (hidden[leaf].defined()) {
      at::Tensor& gradient = result.gradients[leaf];
      gradient = gradient.defined() ? gradient.to_dense() + hidden[leaf] : hidden[leaf];
      result.is_reentrant = true;
    }
  }
  return result;
}

Tensors Differentiator::derivative_with_graph(const at::Tensor& loss, const GraphSurvey& survey) {
  const OpaqueBackwardWatch opaque(survey);
  Derivative result;
  try {
    result = derivative(loss, survey, /*keep_graph=*/true);
  } catch (const std::exception& error) {
    if (survey.has_reentrant_checkpoint || !may_be_caused_by(error, Cause::MissingDerivative)) {
      throw;
    }
    // If the first derivative fails too, that error is the one to report, and nothing is learned.
    parameters_.take_gradients();
    result = derivative(loss, survey, /*keep_graph=*/false);
    fall_back(headline(error));
    return result.gradients;
  }
  graph_.emplace(result.gradients);
  // These lose their second derivative with no error. Autograd never reaches the error node of a
  // once-differentiable function.
  if (survey.has_reentrant_checkpoint) {
    fall_back("reentrant checkpointing");
  } else if (survey.compiled_function) {
    fall_back(*survey.compiled_function);
  } else if (opaque.found()) {
    fall_back(*opaque.found());
  } else if (survey.custom_function &&
             (result.is_reentrant || graph_->is_constant() || has_error_node(result.gradients))) {
    fall_back(*survey.custom_function);
  }
  return result.gradients;
}

bool Differentiator::differentiate_again(const std::function<void(const GradientGraph&)>& use) {
  try {
    if (graph_) {
      use(*graph_);
    }
  } catch (const std::exception& error) {
    if (!may_be_caused_by(error, Cause::MissingDerivative)) {
      throw;
    }
    fall_back(headline(error));
  }
  return has_graph();
}

void Differentiator::fall_back(const std::string& reason) {
  graph_.reset();
  has_second_derivative_ = false;
  TORCH_WARN(method_, ": the loss has no second derivative (", reason,
             "), so the curvature comes from a difference of gradients from here on");
}

}  // namespace cacute::detail

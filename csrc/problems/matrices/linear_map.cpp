#include "problems/matrices/linear_map.h"

#include <ATen/ATen.h>
#include <torch/csrc/autograd/custom_function.h>

namespace cacute::problems {
namespace {

using torch::autograd::AutogradContext;
using torch::autograd::variable_list;

struct MapPair : torch::CustomClassHolder {
  MapPair(LinearMap forward_map, LinearMap adjoint_map)
      : map(std::move(forward_map)), adjoint(std::move(adjoint_map)) {}

  LinearMap map;
  LinearMap adjoint;
};

struct LinearMapFunction : torch::autograd::Function<LinearMapFunction> {
  static at::Tensor forward(AutogradContext* context, const at::Tensor& input,
                            const MapPair* maps) {
    context->saved_data["maps"] =
        c10::IValue::make_capsule(c10::make_intrusive<MapPair>(maps->map, maps->adjoint));
    return maps->map(input);
  }

  static variable_list backward(AutogradContext* context, const variable_list& gradients) {
    const auto capsule = context->saved_data["maps"].toCapsule();
    const auto& maps = static_cast<const MapPair&>(*capsule);
    return {apply_linear_map(gradients[0], maps.adjoint, maps.map), at::Tensor()};
  }
};

}  // namespace

at::Tensor apply_linear_map(const at::Tensor& input, const LinearMap& map,
                            const LinearMap& adjoint) {
  const MapPair maps(map, adjoint);
  return LinearMapFunction::apply(input, &maps);
}

}  // namespace cacute::problems

#include <cacute/cacute.h>

#include <fmt/ranges.h>

#include <type_traits>

#include "base/bound_options.h"
#include "base/errors.h"

namespace cacute {
namespace {

/// They follow from the class, so that no list can disagree with it.
template <typename Class, typename ClassOptions = typename Class::OptionsType>
Capabilities capabilities_for() {
  Capabilities capabilities;
  capabilities.steps_without_closure = capabilities.takes_shards = capabilities.takes_scaled_loss =
      std::is_base_of_v<detail::AveragingMethod<ClassOptions>, Class>;
  capabilities.takes_bounds = ClassOptions().has(detail::kLowerBound);
  capabilities.takes_residuals = std::is_base_of_v<LeastSquaresOptimizer, Class>;
  return capabilities;
}

template <typename Class>
MethodEntry entry(const char* name) {
  using ClassOptions = typename Class::OptionsType;
  return {name, /*is_baseline=*/false,
          []() -> std::unique_ptr<OptionSet> { return std::make_unique<ClassOptions>(); },
          [](const std::vector<torch::optim::OptimizerParamGroup>& groups,
             const OptionSet& defaults) -> std::unique_ptr<Optimizer> {
            return std::make_unique<Class>(groups, dynamic_cast<const ClassOptions&>(defaults));
          },
          capabilities_for<Class>()};
}

template <typename Class>
MethodEntry baseline_entry(const char* name) {
  MethodEntry method = entry<Class>(name);
  method.is_baseline = true;
  return method;
}

}  // namespace

const std::vector<MethodEntry>& methods() {
  static const std::vector<MethodEntry> table{
      entry<CaCuAdGD>("cacuadgd"),
      entry<CaCuSGD>("cacusgd"),
      entry<CaCuLBFGS>("caculbfgs"),
      entry<CaCuBFGS>("cacubfgs"),
      entry<CaCuAdam>("cacuadam"),
      entry<CaCuAdamW>("cacuadamw"),
      entry<CaCuSOAP>("cacusoap"),
      entry<CaCuN>("cacun"),
      entry<AccCaCuN>("acccacun"),
      entry<CaCuRegNewton>("cacuregnewton"),
      entry<CaCuAdaN>("cacuadan"),
      entry<CaCuAdaNPlus>("cacuadan+"),
      baseline_entry<baselines::Cubic>("cubic"),
      baseline_entry<baselines::AccCubic>("acccubic"),
      baseline_entry<baselines::RegNewton>("regnewton"),
      baseline_entry<baselines::AdaN>("adan"),
      baseline_entry<baselines::AdaNPlus>("adan+"),
      baseline_entry<baselines::AdGD>("adgd"),
      baseline_entry<baselines::Polyak>("polyak"),
      baseline_entry<baselines::NesterovLS>("nesterovls"),
  };
  return table;
}

std::vector<std::string> method_names() {
  std::vector<std::string> names;
  for (const MethodEntry& method : methods()) {
    names.emplace_back(method.name);
  }
  return names;
}

const MethodEntry& find_method(std::string_view name) {
  static const MethodEntry for_residuals = entry<CaCuLM>("caculm");
  if (name == for_residuals.name) {
    return for_residuals;
  }
  for (const MethodEntry& method : methods()) {
    if (name == method.name) {
      return method;
    }
  }
  detail::refuse("cacute: unknown method '{}'; the methods are {}", name,
                 fmt::join(method_names(), ", "));
}

}  // namespace cacute

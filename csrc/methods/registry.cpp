#include <cacute/cacute.h>

#include <fmt/ranges.h>

#include "base/errors.h"

namespace cacute {
namespace {

template <typename Class>
MethodEntry entry(const char* name, bool is_baseline = false) {
  using ClassOptions = typename Class::OptionsType;
  return {name, is_baseline,
          []() -> std::unique_ptr<OptionSet> { return std::make_unique<ClassOptions>(); },
          [](const std::vector<torch::optim::OptimizerParamGroup>& groups,
             const OptionSet& defaults) -> std::unique_ptr<Optimizer> {
            return std::make_unique<Class>(groups, dynamic_cast<const ClassOptions&>(defaults));
          }};
}

}  // namespace

const std::vector<MethodEntry>& methods() {
  constexpr bool kBaseline = true;
  static const std::vector<MethodEntry> table{
      entry<CaCuAdGD>("cacuadgd"),
      entry<CaCuSGD>("cacusgd"),
      entry<CaCuLBFGS>("caculbfgs"),
      entry<CaCuBFGS>("cacubfgs"),
      entry<CaCuAdam>("cacuadam"),
      entry<CaCuAdamW>("cacuadamw"),
      entry<CaCuN>("cacun"),
      entry<AccCaCuN>("acccacun"),
      entry<CaCuRegNewton>("cacuregnewton"),
      entry<CaCuAdaN>("cacuadan"),
      entry<CaCuAdaNPlus>("cacuadan+"),
      entry<baselines::Cubic>("cubic", kBaseline),
      entry<baselines::AccCubic>("acccubic", kBaseline),
      entry<baselines::RegNewton>("regnewton", kBaseline),
      entry<baselines::AdaN>("adan", kBaseline),
      entry<baselines::AdaNPlus>("adan+", kBaseline),
      entry<baselines::AdGD>("adgd", kBaseline),
      entry<baselines::Polyak>("polyak", kBaseline),
      entry<baselines::NesterovLS>("nesterovls", kBaseline),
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
  for (const MethodEntry& method : methods()) {
    if (name == method.name) {
      return method;
    }
  }
  detail::refuse("cacute: unknown method '{}'; the methods are {}", name,
                 fmt::join(method_names(), ", "));
}

}  // namespace cacute

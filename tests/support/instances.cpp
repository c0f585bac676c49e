// The methods and devices on which each shared suite runs.

#include "support/suites.h"

namespace cacute::testing {
namespace {

auto every_method_on(const std::string& device) {
  return ::testing::Combine(::testing::ValuesIn(method_names()), ::testing::Values(device));
}

auto every_adam_on(const std::string& device) {
  return ::testing::Combine(::testing::ValuesIn(std::vector<std::string>{"cacuadam", "cacuadamw"}),
                            ::testing::Values(device));
}

auto every_averaging_on(const std::string& device) {
  return ::testing::Combine(
      ::testing::ValuesIn(std::vector<std::string>{"cacuadam", "cacuadamw", "cacusoap"}),
      ::testing::Values(device));
}

auto every_mini_batch_on(const std::string& device) {
  return ::testing::Combine(
      ::testing::ValuesIn(std::vector<std::string>{"cacuadam", "cacuadamw", "cacusoap", "cacusgd"}),
      ::testing::Values(device));
}

auto one_on(const std::string& method, const std::string& device) {
  return ::testing::Values(std::tuple(method, device));
}

std::string method_label(const ::testing::TestParamInfo<MethodTest::ParamType>& test) {
  const std::string& name = std::get<0>(test.param);
  return name.back() == '+' ? name.substr(0, name.size() - 1) + "_plus" : name;
}

}  // namespace

INSTANTIATE_TEST_SUITE_P(Cpu, EveryMethod, every_method_on("cpu"), method_label);
INSTANTIATE_TEST_SUITE_P(StandIn, EveryMethod, every_method_on("stand_in"), method_label);
INSTANTIATE_TEST_SUITE_P(Played, EveryMethod, every_mini_batch_on("played"), method_label);
INSTANTIATE_TEST_SUITE_P(Cuda, EveryMethod, every_method_on("cuda"), method_label);
INSTANTIATE_TEST_SUITE_P(Cpu, Averaging, every_averaging_on("cpu"), method_label);
INSTANTIATE_TEST_SUITE_P(StandIn, Averaging, every_averaging_on("stand_in"), method_label);
INSTANTIATE_TEST_SUITE_P(Played, Averaging, every_averaging_on("played"), method_label);
INSTANTIATE_TEST_SUITE_P(Cuda, Averaging, every_averaging_on("cuda"), method_label);
INSTANTIATE_TEST_SUITE_P(Cpu, Soap, one_on("cacusoap", "cpu"), method_label);
INSTANTIATE_TEST_SUITE_P(StandIn, Soap, one_on("cacusoap", "stand_in"), method_label);
INSTANTIATE_TEST_SUITE_P(Played, Soap, one_on("cacusoap", "played"), method_label);
INSTANTIATE_TEST_SUITE_P(Cuda, Soap, one_on("cacusoap", "cuda"), method_label);
INSTANTIATE_TEST_SUITE_P(Cpu, Fitting, one_on("caculm", "cpu"), method_label);
INSTANTIATE_TEST_SUITE_P(StandIn, Fitting, one_on("caculm", "stand_in"), method_label);
INSTANTIATE_TEST_SUITE_P(Cuda, Fitting, one_on("caculm", "cuda"), method_label);
INSTANTIATE_TEST_SUITE_P(Cpu, EveryAdam, every_adam_on("cpu"), method_label);
INSTANTIATE_TEST_SUITE_P(StandIn, EveryAdam, every_adam_on("stand_in"), method_label);
INSTANTIATE_TEST_SUITE_P(Played, EveryAdam, every_adam_on("played"), method_label);
INSTANTIATE_TEST_SUITE_P(Cuda, EveryAdam, every_adam_on("cuda"), method_label);
INSTANTIATE_TEST_SUITE_P(Cpu, EveryMethodOnHost, every_method_on("cpu"), method_label);

}  // namespace cacute::testing

#include "support/suites.h"

#include "stand_in/stand_in_device.h"

namespace cacute::testing {

void MethodTest::SetUp() {
  if (device().is_cuda() && !torch::cuda::is_available()) {
    GTEST_SKIP() << "there is no CUDA device";
  }
  if (std::get<1>(GetParam()) == "played") {
    playing_.emplace();
  }
  torch::manual_seed(0);
}

torch::Device MethodTest::device() {
  const std::string& name = std::get<1>(GetParam());
  return name == "stand_in" || name == "played" ? stand_in_device()
                                                : torch::Device(name == "cuda" ? "cuda:0" : name);
}

Tensor MethodTest::parameter(torch::IntArrayRef shape, torch::Dtype type) {
  const Tensor values = torch::linspace(0, 0.5, c10::multiply_integers(shape), torch::kDouble);
  return values.view(shape).to(device(), type, false, /*copy=*/true).requires_grad_();
}

}  // namespace cacute::testing

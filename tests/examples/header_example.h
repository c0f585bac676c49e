#pragma once

#include <cacute/cacute.h>
#include <gtest/gtest.h>
#include <torch/torch.h>

#include <iostream>

/// What the examples in the public headers take as given. None may throw, or spoil the model.
class HeaderExample : public ::testing::Test {
 protected:
  void TearDown() override { EXPECT_LT(torch::mse_loss(model(x), y).item<double>(), 100); }

  torch::Tensor x = torch::randn({64, 8});
  torch::Tensor y = x.sum(1, /*keepdim=*/true);
  torch::nn::Linear model{8, 1};
};

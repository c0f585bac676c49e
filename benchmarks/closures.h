#pragma once

#include <ATen/core/Tensor.h>

#include <functional>
#include <string>
#include <vector>

namespace cacute::benchmarks {

/// A float64 loss for autograd, with the parameters that it starts from.
struct Fit {
  std::vector<at::Tensor> start;
  std::function<at::Tensor(const std::vector<at::Tensor>&)> loss;
};

/// A regression or small network on seeded data, or else what `load_problem` takes.
Fit load_fit(const std::string& name, int seed);

}  // namespace cacute::benchmarks

#include <ATen/ATen.h>
#include <cacute/cacute.h>

int main() {
  const at::Tensor x = at::zeros({3}).requires_grad_();
  cacute::CaCuAdGD optimizer({x});
  for (int step = 0; step < 20; ++step) {
    optimizer.step([&] { return (x - 2).square().sum(); });
  }
  return at::allclose(x, at::full({3}, 2.0)) ? 0 : 1;
}

// Fits a damped oscillation to measurements with known errors, and prints the report, an interval
// and a band. Usage: curve_fit [DEVICE]

#include <cacute/cacute.h>
#include <torch/torch.h>

#include <iostream>

namespace {

torch::Tensor oscillation(const torch::Tensor& p, const torch::Tensor& t) {
  return p[0] * torch::exp(-p[1] * t) * torch::cos(p[2] * t + p[3]);
}

}  // namespace

int main(int argc, char** argv) {
  const auto float64 =
      torch::device(torch::Device(argc > 1 ? argv[1] : "cpu")).dtype(torch::kDouble);
  torch::manual_seed(0);
  const torch::Tensor t = torch::linspace(0, 6, 40, float64);
  const torch::Tensor sigma = 0.15 + 0.03 * t;
  const torch::Tensor y =
      oscillation(torch::tensor({2.0, 0.4, 3.0, 0.5}, float64), t) + sigma * torch::randn_like(t);

  cacute::LeastSquaresOptions options;
  options.names = {"amplitude", "decay", "frequency", "phase"};
  options.weights = sigma.pow(-2);
  options.absolute_sigma = true;
  const cacute::FitResult fit =
      cacute::least_squares([&](const torch::Tensor& p) { return oscillation(p, t) - y; },
                            torch::tensor({1.0, 0.1, 2.7, 0.0}, float64), options);
  std::cout << fit << "\n\n";

  const cacute::Interval decay = fit.interval("decay", 0.95);
  std::cout << "the decay lies between " << decay.lower << " and " << decay.upper << '\n';
  const cacute::Band later = fit.band(
      [&](const torch::Tensor& p) { return oscillation(p, torch::full({}, 7.0, float64)); });
  std::cout << "at t = 7, the curve lies between " << later.lower.item<double>() << " and "
            << later.upper.item<double>() << '\n';
  std::cout << "chi-square per degree of freedom " << fit.reduced_chi_square << '\n';
}

// Losses as users write them: with dense data that is not standardised, and several tensors.

#include "closures.h"

#include <ATen/ATen.h>

#include <cmath>
#include <map>

#include "benchmarks.h"

namespace cacute::benchmarks {
namespace {

using Parameters = std::vector<at::Tensor>;
using Criterion = std::function<at::Tensor(const at::Tensor&)>;

at::Tensor normal(std::int64_t rows, std::int64_t columns) {
  return at::randn({rows, columns}, at::kDouble);
}

/// Correlated columns, whose scales span a factor of ten.
at::Tensor features(std::int64_t rows, std::int64_t columns) {
  const at::Tensor mixing = normal(columns, columns) / std::sqrt(columns);
  const at::Tensor correlated = normal(rows, columns).mm(mixing) + 0.3 * normal(rows, columns);
  return correlated * at::logspace(-0.5, 0.5, columns, 10, at::kDouble);
}

/// A linear function of the rows, with a deviation of 1.
at::Tensor signal(const at::Tensor& rows, std::int64_t outputs) {
  const at::Tensor values = rows.mm(normal(rows.size(1), outputs));
  return values / values.std();
}

/// Linear layers of these widths with tanh between them, and an ℓ2 penalty on the weights. A single
/// layer starts at zero.
Fit layers(const at::Tensor& inputs, const std::vector<std::int64_t>& widths, double l2,
           const Criterion& criterion) {
  Parameters start;
  std::int64_t fan_in = inputs.size(1);
  for (const std::int64_t width : widths) {
    start.push_back(normal(width, fan_in) * (widths.size() > 1 ? 1 / std::sqrt(3 * fan_in) : 0));
    start.push_back(at::zeros({width}, at::kDouble));
    fan_in = width;
  }
  return {start, [=](const Parameters& parameters) {
            at::Tensor values = inputs;
            for (std::size_t i = 0; i < parameters.size(); i += 2) {
              values = at::linear(i > 0 ? values.tanh() : values, parameters[i], parameters[i + 1]);
            }
            at::Tensor loss = criterion(values);
            for (std::size_t i = 0; l2 > 0 && i < parameters.size(); i += 2) {
              loss = loss.add(parameters[i].square().sum(), l2 / 2);
            }
            return loss;
          }};
}

Fit least_squares() {
  const at::Tensor x = features(2000, 200);
  const at::Tensor y = signal(x, 1) + 0.1 * normal(2000, 1);
  return layers(x, {1}, 0, [=](const at::Tensor& output) { return at::mse_loss(output, y); });
}

Fit poisson() {
  const at::Tensor x = features(5000, 50);
  const at::Tensor counts = at::poisson((signal(x, 1) + 1).exp());
  return layers(x, {1}, 0,
                [=](const at::Tensor& output) { return (output.exp() - counts * output).mean(); });
}

Fit huber() {
  const at::Tensor x = features(2000, 100);
  const at::Tensor y = 5 * signal(x, 1) + normal(2000, 1) / normal(2000, 1);
  return layers(x, {1}, 0, [=](const at::Tensor& output) { return at::huber_loss(output, y); });
}

Criterion cross_entropy(const at::Tensor& scores) {
  return [labels = scores.argmax(1)](const at::Tensor& output) {
    return at::cross_entropy_loss(output, labels);
  };
}

Fit softmax() {
  const at::Tensor x = features(2000, 50);
  return layers(x, {10}, 1e-4, cross_entropy(3 * signal(x, 10) + normal(2000, 10)));
}

Fit tanh_regressor() {
  const at::Tensor x = normal(500, 3);
  const at::Tensor y = (2 * signal(x, 4)).sin().mean(1, /*keepdim=*/true);
  return layers(x, {24, 24, 1}, 0,
                [=](const at::Tensor& output) { return at::mse_loss(output, y); });
}

Fit classifier() {
  const at::Tensor x = features(1000, 20);
  const at::Tensor scores = signal(signal(x, 8).abs() - 0.8, 5);
  return layers(x, {32, 5}, 1e-4, cross_entropy(scores));
}

Fit autoencoder() {
  const at::Tensor x = signal(normal(500, 3), 16).sin();
  return layers(x, {16, 3, 16, 16}, 0,
                [=](const at::Tensor& output) { return at::mse_loss(output, x); });
}

}  // namespace

Fit load_fit(const std::string& name, int seed) {
  const std::map<std::string, Fit (*)()> makers{{"least-squares", least_squares},
                                                {"poisson", poisson},
                                                {"huber", huber},
                                                {"softmax", softmax},
                                                {"tanh-regressor", tanh_regressor},
                                                {"classifier", classifier},
                                                {"autoencoder", autoencoder}};
  if (const auto maker = makers.find(name); maker != makers.end()) {
    at::manual_seed(seed);
    return maker->second();
  }
  const problems::LinearProblem problem = load_problem(name);
  return {{problem.start}, [=](const Parameters& x) { return problem.loss(x.front()); }};
}

}  // namespace cacute::benchmarks

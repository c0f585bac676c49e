#include "support/helpers.h"

#include <algorithm>
#include <cmath>
#include <cstdlib>
#include <cstring>
#include <fstream>
#include <set>
#include <sstream>

namespace cacute::testing {

using ::testing::AssertionFailure;
using ::testing::AssertionResult;
using ::testing::AssertionSuccess;

bool is_monotone(const std::string& method) {
  return std::set<std::string>{"cacuadgd", "caculbfgs", "cacubfgs", "cacuadan", "cacuadan+", "adan"}
             .count(method) > 0;
}

bool is_adam(const std::string& method) {
  return method == "cacuadam" || method == "cacuadamw" || method == "cacusoap";
}

bool works_in_place(const std::string& method) {
  return is_adam(method) || method == "cacusgd";
}

Overrides blind_to_shapes(const std::string& method) {
  return is_adam(method)
             ? Overrides{{"scale", 0.4}, {"eps", 1e-300}, {"block_size", std::int64_t{1}}}
             : Overrides();
}

bool has_option(const std::string& method, const std::string& option) {
  return find_method(method).make_options()->has(option);
}

std::unique_ptr<OptionSet> options_for(const std::string& method, const Overrides& overrides) {
  std::unique_ptr<OptionSet> options = find_method(method).make_options();
  for (const std::string& name : options->names()) {
    const OptionValue value = options->get(name);
    if (overrides.count(name) > 0) {
      options->set(name, overrides.at(name));
    } else if (std::holds_alternative<double>(value) && std::isnan(std::get<double>(value))) {
      options->set(name, name == "optimal_loss" ? 0.0 : 1.0);
    } else if (name == "weight_decay") {
      options->set(name, 0.0);
    } else if (name == "max_iter") {
      // Few enough that a small problem takes several steps, and enough to have an inner loop.
      options->set(name, std::int64_t{2});
    }
  }
  return options;
}

std::unique_ptr<Optimizer> make_optimizer(const std::string& method, std::vector<Tensor> parameters,
                                          const Overrides& overrides) {
  return find_method(method).make({torch::optim::OptimizerParamGroup(std::move(parameters))},
                                  *options_for(method, overrides));
}

std::vector<double> losses_of(Optimizer& optimizer, const Closure& closure, int steps) {
  std::vector<double> losses(steps);
  for (double& loss : losses) {
    loss = optimizer.step(closure).item<double>();
  }
  return losses;
}

void ordinary_steps(torch::optim::Optimizer& optimizer, const Closure& loss, int steps) {
  for (int step = 0; step < steps; ++step) {
    // The `zero_grad` of LibTorch 1.13 leaves zeros.
    for (const torch::optim::OptimizerParamGroup& group : optimizer.param_groups()) {
      for (const Tensor& parameter : group.params()) {
        parameter.mutable_grad().reset();
      }
    }
    loss().backward();
    optimizer.step();
  }
}

AssertionResult trains(Optimizer& optimizer, const Closure& closure, double fraction) {
  const auto first = optimizer.step(closure).item<double>();
  double loss = first;
  for (int step = 0; step < 600; ++step) {
    loss = optimizer.step(closure).item<double>();
    if (loss <= fraction * first) {
      return AssertionSuccess();
    }
  }
  return AssertionFailure() << "the loss went from " << first << " to " << loss << ", status "
                            << optimizer.last_step().status;
}

Tensor bowl(const Tensor& x) {
  const Tensor error = x.reshape({-1}) - 1;
  const Tensor weights = torch::linspace(0.5, 2, error.numel()).to(error.options());
  return (weights * (error.square() / 2 + error.pow(4) / 12)).sum();
}

AssertionResult same_bits(const Tensor& a, const Tensor& b) {
  const Tensor left = a.detach().cpu().contiguous();
  const Tensor right = b.detach().cpu().contiguous();
  if (left.sizes() == right.sizes() && left.dtype() == right.dtype() &&
      (left.numel() == 0 || std::memcmp(left.data_ptr(), right.data_ptr(), left.nbytes()) == 0)) {
    return AssertionSuccess();
  }
  return AssertionFailure() << "the tensors differ:\n" << left << "\n" << right;
}

AssertionResult same_state(const Snapshot& a, const Snapshot& b) {
  const bool same_options =
      std::equal(a.groups.begin(), a.groups.end(), b.groups.begin(), b.groups.end(),
                 [](const auto& left, const auto& right) { return left.options == right.options; });
  const auto same_values = [](const auto& left, const auto& right) {
    return left.numbers == right.numbers &&
           std::equal(left.tensors.begin(), left.tensors.end(), right.tensors.begin(),
                      right.tensors.end(), [](const auto& one, const auto& other) {
                        return one.first == other.first && same_bits(one.second, other.second);
                      });
  };
  const bool same_parameters =
      std::equal(a.parameters.begin(), a.parameters.end(), b.parameters.begin(), b.parameters.end(),
                 [&](const auto& left, const auto& right) {
                   return left.first == right.first && same_values(left.second, right.second);
                 });
  if (same_options && same_values(a, b) && same_parameters && a.series == b.series) {
    return AssertionSuccess();
  }
  return AssertionFailure() << "the optimizer's state differs";
}

AssertionResult all_near(const std::vector<double>& actual, const std::vector<double>& expected,
                         double relative) {
  if (actual.size() != expected.size()) {
    return AssertionFailure() << actual.size() << " values for " << expected.size();
  }
  for (std::size_t i = 0; i < actual.size(); ++i) {
    // Values near zero are compared on the scale of the first.
    const double scale = std::max(std::abs(expected[i]), 1e-6 * std::abs(expected[0]));
    if (!(std::abs(actual[i] - expected[i]) <= relative * scale)) {
      return AssertionFailure() << "value " << i << " is " << actual[i] << ", not " << expected[i];
    }
  }
  return AssertionSuccess();
}

std::string error_of(const std::function<void()>& action) {
  try {
    action();
  } catch (const std::exception& error) {
    return error.what();
  }
  return "no error";
}

int Warnings::count(const std::string& fragment) const {
  return static_cast<int>(std::count_if(messages_.begin(), messages_.end(), [&](const auto& text) {
    return text.find(fragment) != std::string::npos;
  }));
}

ScratchFolder::ScratchFolder() {
  std::string name = (std::filesystem::temp_directory_path() / "cacute-test-XXXXXX").string();
  TORCH_CHECK(mkdtemp(name.data()) != nullptr, "cannot make a scratch folder");
  root_ = name;
}

ScratchFolder::~ScratchFolder() {
  std::error_code ignored;
  std::filesystem::remove_all(root_, ignored);
}

std::string ScratchFolder::write(const std::string& name, const std::string& bytes) const {
  std::ofstream(path(name), std::ios::binary) << bytes;
  return path(name);
}

std::string read_file(const std::string& path) {
  std::ostringstream bytes;
  bytes << std::ifstream(path, std::ios::binary).rdbuf();
  return bytes.str();
}

std::string source_path(const std::string& name) {
  // From the environment, so that the objects are the same in every checkout, and can be cached.
  const char* folder = std::getenv("CACUTE_TEST_DIR");
  return std::string(folder != nullptr ? folder : "tests") + "/" + name;
}

void PublicDataTest::SetUp() {
  if (data_path("").empty()) {
    GTEST_SKIP() << "CACUTE_DATA_DIR is not set";
  }
}

std::string PublicDataTest::data_path(const std::string& name) {
  const char* folder = std::getenv("CACUTE_DATA_DIR");
  return folder == nullptr || *folder == '\0' ? "" : std::string(folder) + "/" + name;
}

}  // namespace cacute::testing

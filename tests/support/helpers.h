#pragma once

#include <cacute/cacute.h>
#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <torch/torch.h>

#include <filesystem>
#include <functional>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "libtorch/compat.h"

namespace cacute::testing {

using ::testing::AllOf;
using ::testing::HasSubstr;
using torch::Tensor;
using Closure = std::function<Tensor()>;
using Overrides = std::map<std::string, OptionValue>;

/// Whether the method promises that no step raises the loss.
bool is_monotone(const std::string& method);
bool is_adam(const std::string& method);
bool works_in_place(const std::string& method);
/// What makes the method's steps independent of the parameters' shapes.
Overrides blind_to_shapes(const std::string& method);
bool has_option(const std::string& method, const std::string& option);

/// A required cubic coefficient is 1, and a required least loss 0. There is no weight decay.
/// Overrides that the method does not have are left out.
std::unique_ptr<OptionSet> options_for(const std::string& method, const Overrides& overrides = {});
std::unique_ptr<Optimizer> make_optimizer(const std::string& method, std::vector<Tensor> parameters,
                                          const Overrides& overrides = {});

/// The losses before each step.
std::vector<double> losses_of(Optimizer& optimizer, const Closure& closure, int steps);
/// Clears the gradients, calls `backward`, and steps with no closure.
void ordinary_steps(torch::optim::Optimizer& optimizer, const Closure& loss, int steps);
/// Whether the loss falls to this fraction of the first one within 600 steps.
::testing::AssertionResult trains(Optimizer& optimizer, const Closure& closure,
                                  double fraction = 0.05);

/// Smooth, convex and not quadratic, with its least value of 0 where every entry is 1.
Tensor bowl(const Tensor& x);

::testing::AssertionResult same_bits(const Tensor& a, const Tensor& b);
::testing::AssertionResult same_state(const Snapshot& a, const Snapshot& b);
::testing::AssertionResult all_near(const std::vector<double>& actual,
                                    const std::vector<double>& expected, double relative);

/// The message of the exception that the action throws, or "no error".
std::string error_of(const std::function<void()>& action);

class Warnings {
 public:
  int count(const std::string& fragment) const;

 private:
  std::vector<std::string> messages_;
  detail::WarningRedirect redirect_{[this](const std::string& text) { messages_.push_back(text); }};
};

class ScratchFolder {
 public:
  ScratchFolder();
  ScratchFolder(const ScratchFolder&) = delete;
  ScratchFolder& operator=(const ScratchFolder&) = delete;
  ~ScratchFolder();

  std::string path(const std::string& name = "") const { return (root_ / name).string(); }
  /// Returns the path.
  std::string write(const std::string& name, const std::string& bytes) const;

 private:
  std::filesystem::path root_;
};

std::string read_file(const std::string& path);
/// A file under tests/.
std::string source_path(const std::string& name);

/// Skips its tests unless CACUTE_DATA_DIR is set.
class PublicDataTest : public ::testing::Test {
 protected:
  void SetUp() override;
  static std::string data_path(const std::string& name);
};

}  // namespace cacute::testing

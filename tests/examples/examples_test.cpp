#include "support/program.h"

namespace cacute::testing {
namespace {

class Examples : public ProgramTest {
 protected:
  /// The number that ends the command's output.
  double result_of(const std::string& command) const {
    const Outcome outcome = shell(command);
    EXPECT_EQ(outcome.status, 0) << outcome.err;
    return std::stod(outcome.out.substr(outcome.out.rfind(' ')));
  }
};

TEST_F(Examples, SmallOnesLearn) {
  EXPECT_LT(result_of("full_batch"), 1e-3);
  EXPECT_NEAR(result_of("curve_fit"), 1, 0.7);
  EXPECT_GT(result_of("mini_batch"), 0.95);
  EXPECT_GT(result_of("ordinary_loop"), 0.95);
  EXPECT_LT(result_of("data_parallel 1 2 store & data_parallel 0 2 store && wait $!"), 1e-10);
}

TEST_F(Examples, NetworksLearn) {
  EXPECT_GT(result_of("fashion_mlp"), 0.87);
  EXPECT_GT(result_of("fashion_cnn cpu 100"), 0.75);
  EXPECT_LT(result_of("physics_informed cpu 10"), 1e-3);
}

}  // namespace
}  // namespace cacute::testing

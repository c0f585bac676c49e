#include "support/suites.h"

namespace cacute::testing {
namespace {

// Shards and scaled losses exist only in Python, whose tests check those capabilities.
TEST_P(EveryMethodOnHost, DoesWhatItsEntrySays) {
  const Capabilities& said = find_method(method()).capabilities;
  EXPECT_EQ(said.takes_bounds, has_option(method(), "lower_bound"));

  const Tensor x = parameter();
  const auto optimizer = make({x});
  bowl(x).backward();
  EXPECT_EQ(said.steps_without_closure, error_of([&] { optimizer->step(); }) == "no error");
}

}  // namespace
}  // namespace cacute::testing

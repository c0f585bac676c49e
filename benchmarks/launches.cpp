// Counts what a step asks of a GPU, on GPT-2's tensors and the tests' stand-in device.

#include <cacute/methods/cacuadamw.h>
#include <cacute/methods/cacusoap.h>
#include <fmt/format.h>

#include <algorithm>
#include <optional>

#include "stand_in/gpt2_tensors.h"
#include "stand_in/played_grid.h"
#include "stand_in/stand_in_device.h"

namespace {

using namespace cacute::testing;

/// Prints the means over so many steps, and the most passes of any.
void count_steps(const char* title, cacute::Optimizer& optimizer, int steps) {
  double bytes = 0;
  for (const at::Tensor& tensor : optimizer.param_groups()[0].params()) {
    bytes += static_cast<double>(tensor.nbytes());
  }
  double launches = 0;
  double reads = 0;
  double passes = 0;
  double most_passes = 0;
  for (int step = 0; step < steps; ++step) {
    take_device_counts();
    optimizer.step();
    const DeviceCounts counts = take_device_counts();
    launches += static_cast<double>(counts.launches) / steps;
    reads += static_cast<double>(counts.reads) / steps;
    passes += static_cast<double>(counts.bytes) / bytes / steps;
    most_passes = std::max(most_passes, static_cast<double>(counts.bytes) / bytes);
  }
  fmt::print("{},{:.0f},{:.0f},{:.2f},{:.2f}\n", title, launches, reads, passes, most_passes);
}

void count_cacuadamw(const char* title, bool averaging) {
  cacute::CaCuAdamW optimizer(gpt2_tensors(stand_in_device(), /*shrink=*/1),
                              cacute::CaCuAdamWOptions().averaging(averaging));
  // The first step makes the state, and the first two start the average.
  optimizer.step();
  optimizer.step();
  count_steps(title, optimizer, 1);
}

void count_cacusoap() {
  cacute::CaCuSOAP optimizer(gpt2_tensors(stand_in_device(), /*shrink=*/1));
  // Each of the first steps refreshes all bases.
  for (int step = 0; step < 4; ++step) {
    optimizer.step();
  }
  const PlayingKernels playing;
  optimizer.step();
  count_steps("CaCuSOAP up to step 50", optimizer, 5);
  cacute::Snapshot later = optimizer.snapshot();
  for (auto& [position, state] : later.parameters) {
    state.numbers.at("bases_steps") += 100;
  }
  optimizer.restore(later);
  optimizer.train();
  count_steps("CaCuSOAP from step 100", optimizer, 20);
}

}  // namespace

int main() {
  fmt::print(",Launches,Reads,Passes,The most passes\n");
  {
    const PlayingKernels playing;
    count_cacuadamw("CaCuAdamW", false);
    count_cacuadamw("With averaging", true);
  }
  count_cacusoap();
  count_cacuadamw("CaCuAdamW on the portable path", false);
  count_cacuadamw("With averaging", true);
}

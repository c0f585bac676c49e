// Counts what a step of CaCuAdamW asks of a GPU, on GPT-2's tensors and the tests' stand-in device.

#include <cacute/methods/cacuadamw.h>
#include <fmt/format.h>

#include <optional>

#include "stand_in/gpt2_tensors.h"
#include "stand_in/played_grid.h"
#include "stand_in/stand_in_device.h"

int main() {
  using namespace cacute::testing;
  fmt::print("path,averaging,launches,reads,passes\n");
  for (const bool is_fused : {true, false}) {
    std::optional<PlayingKernels> playing;
    if (is_fused) {
      playing.emplace();
    }
    for (const bool averaging : {false, true}) {
      const std::vector<at::Tensor> tensors = gpt2_tensors(stand_in_device(), /*shrink=*/1);
      double bytes = 0;
      for (const at::Tensor& tensor : tensors) {
        bytes += static_cast<double>(tensor.nbytes());
      }
      cacute::CaCuAdamW optimizer(tensors, cacute::CaCuAdamWOptions().averaging(averaging));
      // The first step makes the state, and the first two start the average.
      for (int step = 0; step < 3; ++step) {
        take_device_counts();
        optimizer.step();
      }
      const DeviceCounts counts = take_device_counts();
      fmt::print("{},{},{},{},{:.2f}\n", is_fused ? "kernels" : "portable", averaging,
                 counts.launches, counts.reads, static_cast<double>(counts.bytes) / bytes);
    }
  }
}

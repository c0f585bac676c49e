#include "stand_in/played_grid.h"

#include <memory>

#include "passes/grids.h"
#include "stand_in/played_threads.h"
#include "stand_in/stand_in_device.h"

namespace cacute::testing {

void PlayedGrid::launch(const std::string& kernel, std::int64_t blocks,
                        const kernels::Launch& arguments) {
  const auto found = played_kernels(variant_).find(kernel);
  TORCH_CHECK(found != played_kernels(variant_).end(), "there is no kernel ", kernel);
  TORCH_CHECK(blocks > 0, "CUDA refuses an empty grid");
  for (std::int64_t block = 0; block < blocks; ++block) {
    play_block(found->second, &arguments, block);
  }
  count_launch(std::exchange(played_threads.bytes, 0));
}

PlayingKernels::PlayingKernels(const std::string& variant) {
  detail::set_grid(stand_in_device(), std::make_shared<PlayedGrid>(variant));
}

PlayingKernels::~PlayingKernels() {
  detail::set_grid(stand_in_device(), nullptr);
}

}  // namespace cacute::testing

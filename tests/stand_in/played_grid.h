#pragma once

#include <string>
#include <utility>

#include "launchers/grid.h"

namespace cacute::testing {

/// Plays the CUDA kernels on the stand-in device, which counts their launches.
class PlayedGrid : public detail::Grid {
 public:
  explicit PlayedGrid(std::string variant = "intact") : variant_(std::move(variant)) {}

  void launch(const std::string& kernel, std::int64_t blocks,
              const kernels::Launch& arguments) override;

 private:
  std::string variant_;
};

/// While this lives, the stand-in device has that grid in place of the portable path.
class PlayingKernels {
 public:
  explicit PlayingKernels(const std::string& variant = "intact");
  PlayingKernels(const PlayingKernels&) = delete;
  PlayingKernels& operator=(const PlayingKernels&) = delete;
  ~PlayingKernels();
};

}  // namespace cacute::testing

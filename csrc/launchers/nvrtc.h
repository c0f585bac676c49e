#pragma once

#include <string>
#include <vector>

#include "launchers/shared_library.h"

namespace cacute::detail {

struct CompiledKernels {
  /// What the driver loads: a cubin, or PTX for a card that is newer than this NVRTC.
  std::string image;
  /// The kernels' names in it.
  std::vector<std::string> symbols;
};

/// Compiles the kernels of kernels/grid.cuh. It needs no GPU.
class Nvrtc {
 public:
  /// `cuda_version` is as in `CUDART_VERSION`, such as 12080.
  explicit Nvrtc(int cuda_version);

  /// `architecture` is the compute capability, such as 90. Throws with the compiler's log.
  CompiledKernels compile(const std::vector<std::string>& kernels, int architecture);

 private:
  template <typename... Arguments>
  void call(const char* function, Arguments... arguments);
  std::string text_of(void* program, const std::string& part);
  int newest_architecture_up_to(int architecture);

  SharedLibrary library_;
};

}  // namespace cacute::detail

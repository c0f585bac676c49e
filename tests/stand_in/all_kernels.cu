// For nvcc, which compiles every kernel as NVRTC would, and so checks the source a second time.

#include "kernels/grid.cuh"
#include "stand_in/all_operations.h"

void list_kernels(void (**next)(cacute::kernels::Launch)) {
  cacute::kernels::visit_all_operations([&](auto* operation) {
    using Op = std::remove_pointer_t<decltype(operation)>;
    *next++ = cacute::kernels::run_blocks<Op>;
    if constexpr (Op::kSums > 0) {
      *next++ = cacute::kernels::add_up_blocks<Op::kSums>;
    }
  });
}

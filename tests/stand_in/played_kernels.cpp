// Compiles one variant of kernels/grid.cuh for the CPU. The build names it in CACUTE_VARIANT, and
// gives its kernels a namespace of their own by defining `kernels`.

#include <cxxabi.h>

#include <cstdlib>
#include <string>
#include <typeinfo>

#include "kernels/numbers.h"
#include "stand_in/played_threads.h"

namespace cacute::kernels {

template <>
CACUTE_INLINE float load<float>(const float* memory, Index i) {
  testing::played_threads.bytes += sizeof(float);
  return memory[i];
}
template <>
CACUTE_INLINE void store<float>(float* memory, Index i, float x) {
  testing::played_threads.bytes += sizeof(float);
  memory[i] = x;
}
template <>
CACUTE_INLINE unsigned load_bits<unsigned short>(const unsigned short* memory, Index i) {
  testing::played_threads.bytes += sizeof(*memory);
  return memory[i];
}
template <>
CACUTE_INLINE void store_bits<unsigned short>(unsigned short* memory, Index i, unsigned bits) {
  testing::played_threads.bytes += sizeof(*memory);
  memory[i] = static_cast<unsigned short>(bits);
}

}  // namespace cacute::kernels

#define __global__
#define __device__
#define __shared__ static
#define __launch_bounds__(threads)
#define __syncthreads cacute::testing::wait_at_barrier
#define blockIdx cacute::testing::played_threads.block
#define threadIdx cacute::testing::played_threads.thread

#include CACUTE_GRID_FILE
#include "stand_in/all_operations.h"

namespace cacute::kernels {
namespace {

template <void (*kKernel)(Launch)>
void enter(const std::string& name) {
  testing::played_kernels(CACUTE_VARIANT)["cacute::kernels::" + name] = [](const void* launch) {
    Launch own;
    memcpy(&own, launch, sizeof(own));
    kKernel(own);
  };
}

/// As it is in the library's namespace.
std::string name_of(const std::type_info& type) {
  char* text = abi::__cxa_demangle(type.name(), nullptr, nullptr, nullptr);
  std::string name = text;
  std::free(text);
  const std::string own = CACUTE_VARIANT "_kernels";
  for (auto at = name.find(own); at != std::string::npos; at = name.find(own)) {
    name.replace(at, own.size(), "kernels");
  }
  return name;
}

[[maybe_unused]] const bool are_entered = [] {
  visit_all_operations([](auto* operation) {
    using Op = std::remove_pointer_t<decltype(operation)>;
    enter<run_blocks<Op>>("run_blocks<" + name_of(typeid(Op)) + ">");
    if constexpr (Op::kSums > 0) {
      enter<add_up_blocks<Op::kSums>>("add_up_blocks<" + std::to_string(Op::kSums) + ">");
    }
  });
  return true;
}();

}  // namespace
}  // namespace cacute::kernels

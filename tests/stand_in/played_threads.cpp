#include "stand_in/played_threads.h"

#include <ucontext.h>

#include <array>
#include <stdexcept>
#include <vector>

#include "kernels/launch.h"

namespace cacute::testing {
namespace {

using kernels::kBlockThreads;

struct Block {
  Block();

  ucontext_t scheduler{};
  std::array<ucontext_t, kBlockThreads> threads{};
  std::vector<char> stacks;
  PlayedKernel kernel = nullptr;
  const void* launch = nullptr;
  int finished = 0;
};

Block& the_block() {
  static Block block;
  return block;
}

void run_kernels() {
  while (true) {
    the_block().kernel(the_block().launch);
    ++the_block().finished;
    wait_at_barrier();
  }
}

constexpr std::size_t kStackBytes = std::size_t{1} << 16;

void start_thread(ucontext_t& thread, char* stack) {
  getcontext(&thread);
  thread.uc_stack.ss_sp = stack;
  thread.uc_stack.ss_size = kStackBytes;
  makecontext(&thread, run_kernels, 0);
}

Block::Block() : stacks(kBlockThreads * kStackBytes) {
  for (std::size_t i = 0; i < threads.size(); ++i) {
    start_thread(threads[i], &stacks[i * kStackBytes]);
  }
}

}  // namespace

std::map<std::string, PlayedKernel>& played_kernels(const std::string& variant) {
  static std::map<std::string, std::map<std::string, PlayedKernel>> variants;
  return variants[variant];
}

void play_block(PlayedKernel kernel, const void* launch, std::int64_t block) {
  Block& own = the_block();
  own.kernel = kernel;
  own.launch = launch;
  own.finished = 0;
  played_threads.block.x = static_cast<unsigned>(block);
  while (own.finished == 0) {
    // Both orders, since a race may do no harm in one of them.
    for (unsigned k = 0; k < kBlockThreads; ++k) {
      played_threads.thread.x = block % 2 == 0 ? k : kBlockThreads - 1 - k;
      swapcontext(&own.scheduler, &own.threads[played_threads.thread.x]);
    }
  }
  if (own.finished != kBlockThreads) {
    throw std::logic_error("only some threads of a block have reached a barrier");
  }
}

void wait_at_barrier() {
  swapcontext(&the_block().threads[played_threads.thread.x], &the_block().scheduler);
}

}  // namespace cacute::testing

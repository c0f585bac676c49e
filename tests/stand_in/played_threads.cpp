#include "stand_in/played_threads.h"

#include <setjmp.h>
#include <ucontext.h>

#include <array>
#include <stdexcept>
#include <vector>

#include "kernels/launch.h"

namespace cacute::testing {
namespace {

using kernels::kBlockThreads;

/// Each thread is a coroutine. They switch by jumps, since `swapcontext` makes a system call.
struct Block {
  jmp_buf scheduler{};
  std::array<jmp_buf, kBlockThreads> threads{};
  std::vector<char> stacks;
  PlayedKernel kernel = nullptr;
  const void* launch = nullptr;
  int finished = 0;
};

Block the_block;

[[gnu::noinline]] void switch_stacks(jmp_buf from, jmp_buf to) {
  if (_setjmp(from) == 0) {
    _longjmp(to, 1);
  }
}

void run_kernels() {
  while (true) {
    wait_at_barrier();
    the_block.kernel(the_block.launch);
    ++the_block.finished;
  }
}

constexpr std::size_t kStackBytes = std::size_t{1} << 16;

/// Runs it up to its first wait.
[[gnu::noinline]] void start_thread(unsigned thread) {
  played_threads.thread.x = thread;
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = &the_block.stacks[played_threads.thread.x * kStackBytes];
  context.uc_stack.ss_size = kStackBytes;
  context.uc_link = nullptr;
  makecontext(&context, run_kernels, 0);
  if (_setjmp(the_block.scheduler) == 0) {
    setcontext(&context);
  }
}

}  // namespace

std::map<std::string, PlayedKernel>& played_kernels(const std::string& variant) {
  static std::map<std::string, std::map<std::string, PlayedKernel>> variants;
  return variants[variant];
}

void play_block(PlayedKernel kernel, const void* launch, std::int64_t block) {
  Block& own = the_block;
  if (own.stacks.empty()) {
    own.stacks.resize(kBlockThreads * kStackBytes);
    for (unsigned thread = 0; thread < kBlockThreads; ++thread) {
      start_thread(thread);
    }
  }
  own.kernel = kernel;
  own.launch = launch;
  own.finished = 0;
  played_threads.block.x = static_cast<unsigned>(block);
  while (own.finished == 0) {
    // Both orders, since a race may do no harm in one of them.
    for (unsigned k = 0; k < kBlockThreads; ++k) {
      played_threads.thread.x = block % 2 == 0 ? k : kBlockThreads - 1 - k;
      switch_stacks(own.scheduler, own.threads[played_threads.thread.x]);
    }
  }
  if (own.finished != kBlockThreads) {
    throw std::logic_error("only some threads of a block have reached a barrier");
  }
}

void wait_at_barrier() {
  switch_stacks(the_block.threads[played_threads.thread.x], the_block.scheduler);
}

}  // namespace cacute::testing

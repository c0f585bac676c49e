#include "tensors/threads.h"

#include <ATen/ATen.h>
#include <ATen/Parallel.h>
#include <ATen/TensorIterator.h>

#include <algorithm>
#include <atomic>

namespace cacute::detail {

void in_parallel(std::size_t count, std::int64_t entries,
                 const std::function<void(std::size_t)>& work) {
  std::atomic<std::size_t> next{0};
  const auto take_work = [&] {
    for (std::size_t i = next++; i < count; i = next++) {
      work(i);
    }
  };
  const auto threads = std::min<std::int64_t>(at::get_num_threads(), entries / kChunkEntries + 1);
  if (threads == 1) {
    take_work();
    return;
  }
  // at::parallel_for is a template, and would need OpenMP in our build and our users'. An iterator
  // starts the threads from inside LibTorch.
  at::Tensor entry_for_each_thread = at::empty({threads}, at::kByte);
  at::TensorIterator::nullary_op(entry_for_each_thread)
      .for_each([&](char** /*data*/, const std::int64_t* /*strides*/, std::int64_t /*size*/,
                    std::int64_t /*rows*/) { take_work(); },
                /*grain_size=*/1);
}

}  // namespace cacute::detail

#include "launchers/threads.h"

#include <ATen/Parallel.h>
#include <ATen/TensorIterator.h>

#include <algorithm>
#include <numeric>

#include "libtorch/operators.h"

namespace cacute::detail {

void in_parallel(const std::vector<std::int64_t>& sizes,
                 const std::function<void(std::size_t, std::size_t)>& work) {
  const std::int64_t entries = std::accumulate(sizes.begin(), sizes.end(), std::int64_t{0});
  const auto threads = std::min<std::int64_t>(at::get_num_threads(), entries / kChunkEntries + 1);
  if (threads == 1) {
    work(0, sizes.size());
    return;
  }
  std::vector<std::int64_t> starts(sizes.size());
  std::exclusive_scan(sizes.begin(), sizes.end(), starts.begin(), std::int64_t{0});
  const auto first_of = [&](std::int64_t thread) -> std::size_t {
    return std::lower_bound(starts.begin(), starts.end(), entries * thread / threads) -
           starts.begin();
  };
  // at::parallel_for is a template, and would need OpenMP in our build and our users'. An iterator
  // starts the threads from inside LibTorch.
  at::Tensor byte_for_each_thread = at::empty({threads}, at::kByte);
  const auto* bytes = static_cast<const char*>(byte_for_each_thread.data_ptr());
  at::TensorIterator::nullary_op(byte_for_each_thread)
      .for_each(
          [&](char** data, const std::int64_t* /*strides*/, std::int64_t size,
              std::int64_t /*rows*/) {
            work(first_of(data[0] - bytes), first_of(data[0] - bytes + size));
          },
          /*grain_size=*/1);
}

}  // namespace cacute::detail

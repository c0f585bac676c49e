#include "tensors/host_loops.h"

#include <algorithm>

#include "libtorch/tensor_internals.h"
#include "tensors/threads.h"

namespace cacute::detail {

std::vector<Chunk> chunks_of(const Slots& slots, const Pack& pack) {
  std::vector<Chunk> chunks;
  for (std::size_t slot = pack.first; slot < pack.first + pack.count; ++slot) {
    // A tensor that is copied on write makes its copy here, and not in two threads at once.
    slots[slot].value.data_ptr();
    slots[slot].gradient.data_ptr();
    const std::int64_t size = slots[slot].value.numel();
    for (std::int64_t begin = 0; begin < size; begin += kChunkEntries) {
      chunks.push_back({slot, begin, std::min(kChunkEntries, size - begin)});
    }
  }
  return chunks;
}

void for_each_chunk(const std::vector<Chunk>& chunks, const std::function<void(std::size_t)>& work,
                    bool backwards) {
  std::vector<std::int64_t> sizes(chunks.size());
  std::transform(chunks.begin(), chunks.end(), sizes.begin(), std::mem_fn(&Chunk::size));
  in_parallel(sizes, [&](std::size_t first, std::size_t last) {
    for (std::size_t i = first; i < last; ++i) {
      work(backwards ? first + last - 1 - i : i);
    }
  });
}

void mark_host_values_written(const Slots& slots) {
  for (std::size_t i = 0; i < slots.on_host().count; ++i) {
    bump_version(slots[i].parameter);
  }
}

}  // namespace cacute::detail

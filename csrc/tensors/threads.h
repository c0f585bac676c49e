#pragma once

#include <cstdint>
#include <functional>

namespace cacute::detail {

/// As many entries as are worth a thread.
inline constexpr std::int64_t kChunkEntries = std::int64_t{1} << 16;

/// Calls `work` with each index below `count` on LibTorch's threads, in one parallel region.
/// `entries` is the size of the whole job.
void in_parallel(std::size_t count, std::int64_t entries,
                 const std::function<void(std::size_t)>& work);

}  // namespace cacute::detail

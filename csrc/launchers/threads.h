#pragma once

#include <cstdint>
#include <functional>
#include <vector>

namespace cacute::detail {

/// As many entries as are worth a thread.
inline constexpr std::int64_t kChunkEntries = std::int64_t{1} << 15;

/// Shares out jobs of these sizes among LibTorch's threads, in one parallel region. Each thread
/// gets one run of them, from `first` to before `last`, and the same one every time: its cache may
/// still hold their memory.
void in_parallel(const std::vector<std::int64_t>& sizes,
                 const std::function<void(std::size_t first, std::size_t last)>& work);

}  // namespace cacute::detail

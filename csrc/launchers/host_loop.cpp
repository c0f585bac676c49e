#include "launchers/host_loop.h"

#include <vector>

#include "launchers/threads.h"

namespace cacute::detail {

void run_on_host(const Table& table, double* sums) {
  // The chunks' bounds do not depend on the threads, so neither do the sums.
  std::vector<std::size_t> rows;
  std::vector<std::int64_t> begins;
  std::vector<std::int64_t> sizes;
  for (std::size_t row = 0; row < table.counts.size(); ++row) {
    for (std::int64_t begin = 0; begin < table.counts[row]; begin += kChunkEntries) {
      rows.push_back(row);
      begins.push_back(begin);
      sizes.push_back(std::min(kChunkEntries, table.counts[row] - begin));
    }
  }
  const auto width = static_cast<std::size_t>(table.type.sums);
  std::vector<double> by_chunk(rows.size() * width);
  in_parallel(sizes, [&](std::size_t first, std::size_t last) {
    for (std::size_t k = first; k < last; ++k) {
      // An update follows the sums, and so starts on the memory that they left in the cache.
      const std::size_t i = width > 0 ? k : first + last - 1 - k;
      table.type.run_stretch(&table.operations[rows[i] * table.type.bytes], begins[i],
                             begins[i] + sizes[i], by_chunk.data() + i * width);
    }
  });
  for (std::size_t i = 0; i < rows.size(); ++i) {
    for (std::size_t s = 0; s < width; ++s) {
      sums[rows[i] * width + s] += by_chunk[i * width + s];
    }
  }
}

}  // namespace cacute::detail

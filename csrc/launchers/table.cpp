#include "launchers/table.h"

namespace cacute::detail {

void Table::add(const void* operation, std::int64_t count) {
  const auto* first = static_cast<const std::byte*>(operation);
  operations.insert(operations.end(), first, first + type.bytes);
  counts.push_back(count);
}

}  // namespace cacute::detail

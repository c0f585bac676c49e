#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace cacute::detail {

/// What a launcher needs to know of one of the types in kernels/operations.h.
struct OperationType {
  /// Its name in C++.
  const char* (*name)();
  std::size_t bytes;
  int sums;
  /// Runs some entries of one operation on this thread, and adds to its sums.
  void (*run_stretch)(const std::byte* operation, std::int64_t begin, std::int64_t end,
                      double* sums);
};

/// Operations of one type, as bytes. So a launcher is compiled once, and not for each type.
struct Table {
  void add(const void* operation, std::int64_t count);

  OperationType type;
  std::vector<std::byte> operations;
  std::vector<std::int64_t> counts;
};

}  // namespace cacute::detail

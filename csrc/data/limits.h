#pragma once

#include <cstdint>

namespace cacute::data {

inline constexpr std::int64_t kMaxFeatureIndex = 100'000'000;
inline constexpr std::int64_t kMaxRows = 2'000'000'000;
inline constexpr std::int64_t kMaxEntries = 2'000'000'000;
inline constexpr std::int64_t kMaxClasses = 10'000;
/// Features times classes.
inline constexpr std::int64_t kMaxParameters = 500'000'000;
inline constexpr std::int64_t kMaxLineBytes = 256 << 20;

}  // namespace cacute::data

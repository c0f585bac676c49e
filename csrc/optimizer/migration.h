#pragma once

#include <cacute/snapshot.h>

#include <cstdint>
#include <vector>

namespace cacute::detail {

inline bool is_readable_version(std::int64_t version) {
  return version >= Snapshot::kOldestFormatVersion && version <= Snapshot::kFormatVersion;
}

/// The snapshot in the present format. It has been checked against the parameters.
Snapshot migrated(Snapshot snapshot, const std::vector<at::Tensor>& parameters, bool is_in_place);

}  // namespace cacute::detail

#pragma once

// The thread's modes that live in LibTorch's dispatcher, of which autocast matters to us.

#include <c10/core/impl/LocalDispatchKeySet.h>

namespace cacute::detail {

using DispatchModes = c10::impl::LocalDispatchKeySet;

inline DispatchModes current_dispatch_modes() {
  return c10::impl::tls_local_dispatch_key_set();
}

/// Sets the modes that it is given, for as long as it lives.
using DispatchModesGuard = c10::impl::ForceDispatchKeyGuard;

/// Autocast keeps its copies of the parameters, and does not see that these have moved.
void clear_autocast_cache();

class NoAutocastGuard {
  c10::impl::ExcludeDispatchKeyGuard guard_{c10::autocast_dispatch_keyset};
};

}  // namespace cacute::detail

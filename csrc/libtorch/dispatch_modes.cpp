#include "libtorch/dispatch_modes.h"

#include <ATen/autocast_mode.h>

namespace cacute::detail {

void clear_autocast_cache() {
  at::autocast::clear_cache();
}

}  // namespace cacute::detail

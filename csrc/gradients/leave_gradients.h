#pragma once

#include "vectors/parameter_vector.h"

namespace cacute::detail {

/// Stores a tensor for each leaf in its `.grad()` as `backward` would: with no graph, in the leaf's
/// layout, and in memory of its own. It copies only those that are not so already. With
/// `all_dense`, sparse ones become dense, and missing ones zero.
void leave_gradients(const Tensors& leaves, Tensors gradients, bool all_dense);

/// Frees the graph that `create_graph` left in the leaves' `.grad()`.
void detach_gradients(const Tensors& leaves);

}  // namespace cacute::detail

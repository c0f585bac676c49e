#pragma once

#include <ATen/core/Tensor.h>

namespace cacute::detail {

/// Orthogonal bases that are nearer to the eigenvectors of the statistics, by one power iteration.
/// Both are [blocks, size, size], and the statistics are in the coordinates of `bases`. A block for
/// which that fails keeps its basis. On CUDA it never waits, and its launches do not grow with the
/// blocks.
at::Tensor refreshed(const at::Tensor& bases, const at::Tensor& statistics);

/// With zeros for the entries of an orthogonal matrix that are far below its rounding. They would
/// become subnormal.
at::Tensor without_dust(const at::Tensor& orthogonal);

}  // namespace cacute::detail

#pragma once

#include <ATen/core/Tensor.h>

#include <cstdint>
#include <vector>

namespace cacute::detail {

/// float64, or float32 on a device that has none.
at::ScalarType accumulator_type(at::Device device);
/// Rounds to float32 first if the device has no float64.
at::Tensor moved_to(const at::Tensor& tensor, at::Device device);

/// The tensor on that device. If it comes from the host, that does not wait for the device's
/// stream.
at::Tensor uploaded(const at::Tensor& tensor, at::Device device);

/// The gap between 1 and the next number of this dtype, or of its real part.
double epsilon(at::ScalarType type);

/// ⟨a, b⟩ of two vectors, as a scalar of the accumulator type on their device.
at::Tensor dot(const at::Tensor& a, const at::Tensor& b);
at::Tensor l2_norm(const at::Tensor& vector);

/// Whether both are contiguous on the host, with one size, and both float32 or both float64.
bool are_host_vectors(const at::Tensor& a, const at::Tensor& b);
/// ⟨a, b⟩ over a part of two such vectors.
double dot_of_stretch(const at::Tensor& a, const at::Tensor& b, std::int64_t begin,
                      std::int64_t size);

/// vector / length, also where the length is outside the range of the vector's dtype.
at::Tensor normalized(const at::Tensor& vector, const at::Tensor& length);

/// x + t·d, also where t is outside the range of their dtype.
at::Tensor shifted(const at::Tensor& x, const at::Tensor& d, double t);

/// Brings scalars to the host in one transfer. An undefined one reads as NaN.
std::vector<double> read_all(const std::vector<at::Tensor>& scalars);
double read(const at::Tensor& scalar);
std::vector<double> to_doubles(const at::Tensor& tensor);

/// A float64 scalar on the host, made without the dispatcher.
at::Tensor host_scalar(double value);

}  // namespace cacute::detail

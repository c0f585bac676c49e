#include "vectors/algebra.h"

#include <cmath>
#include <limits>

#include "base/lane_sum.h"
#include "base/simd.h"
#include "libtorch/operators.h"
#include "libtorch/tensor_internals.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {
namespace {

// LibTorch would first copy float32 vectors to float64.
template <typename T>
double host_dot(const T* a, const T* b, std::int64_t size) {
  return sum_in_lanes(
      [=](std::int64_t i) { return static_cast<double>(a[i]) * static_cast<double>(b[i]); }, size);
}

template <typename T>
CACUTE_VECTORIZED void host_shift(const T* x, const T* d, T t, std::int64_t size, T* out) {
#pragma omp simd
  for (std::int64_t i = 0; i < size; ++i) {
    out[i] = x[i] + t * d[i];
  }
}

double read_on_host(const at::Tensor& scalar) {
  switch (scalar.scalar_type()) {
    case at::kDouble:
      return *scalar.data_ptr<double>();
    case at::kFloat:
      return *scalar.data_ptr<float>();
    default:
      return scalar.item<double>();
  }
}

}  // namespace

at::ScalarType accumulator_type(at::Device device) {
  return device.is_mps() ? at::kFloat : at::kDouble;
}

at::Tensor moved_to(const at::Tensor& tensor, at::Device device) {
  const bool is_double = tensor.scalar_type() == at::kDouble;
  return (is_double ? tensor.to(accumulator_type(device)) : tensor).to(device);
}

at::Tensor uploaded(const at::Tensor& tensor, at::Device device) {
  // LibTorch keeps pinned memory from being used again until its copy has run.
  return device.is_cuda() && tensor.is_cpu()
             ? tensor.pin_memory().to(device, tensor.scalar_type(), /*non_blocking=*/true)
             : tensor.to(device);
}

double epsilon(at::ScalarType type) {
  switch (c10::toRealValueType(type)) {
    case at::kDouble:
      return std::numeric_limits<double>::epsilon();
    case at::kHalf:
      return std::numeric_limits<at::Half>::epsilon();
    case at::kBFloat16:
      return std::numeric_limits<at::BFloat16>::epsilon();
    default:
      return std::numeric_limits<float>::epsilon();
  }
}

bool are_host_vectors(const at::Tensor& a, const at::Tensor& b) {
  return a.is_cpu() && a.is_contiguous() && b.is_contiguous() && a.dtype() == b.dtype() &&
         a.numel() == b.numel() &&
         (a.scalar_type() == at::kDouble || a.scalar_type() == at::kFloat);
}

double dot_of_stretch(const at::Tensor& a, const at::Tensor& b, std::int64_t begin,
                      std::int64_t size) {
  return a.scalar_type() == at::kDouble
             ? host_dot(a.data_ptr<double>() + begin, b.data_ptr<double>() + begin, size)
             : host_dot(a.data_ptr<float>() + begin, b.data_ptr<float>() + begin, size);
}

at::Tensor dot(const at::Tensor& a, const at::Tensor& b) {
  if (are_host_vectors(a, b)) {
    return host_scalar(dot_of_stretch(a, b, 0, a.numel()));
  }
  const at::ScalarType type = accumulator_type(a.device());
  // cuBLAS counts entries in 32 bits. Stretches this short also keep the wide copies small.
  constexpr std::int64_t kStretch = std::int64_t{1} << 24;
  at::Tensor sum;
  for (std::int64_t begin = 0; begin == 0 || begin < a.numel(); begin += kStretch) {
    const at::Tensor wide = a.slice(0, begin, begin + kStretch).to(type);
    const at::Tensor part =
        at::dot(wide, a.is_same(b) ? wide : b.slice(0, begin, begin + kStretch).to(type));
    sum = sum.defined() ? sum.add_(part) : part;
  }
  return sum;
}

at::Tensor l2_norm(const at::Tensor& vector) {
  if (vector.is_cpu()) {
    return host_scalar(std::sqrt(read(detail::dot(vector, vector))));
  }
  return at::norm(vector, 2, {0}, false, accumulator_type(vector.device()));
}

at::Tensor normalized(const at::Tensor& vector, const at::Tensor& length) {
  if (vector.is_cpu() && std::isnormal(static_cast<float>(read(length)))) {
    at::Tensor unit = blank_like(vector);
    return at::div_out(unit, vector, length);
  }
  if (vector.scalar_type() == at::kDouble) {
    return vector / length;
  }
  const at::Tensor root = length.sqrt();
  return (vector / root).div_(root);
}

at::Tensor shifted(const at::Tensor& x, const at::Tensor& d, double t) {
  if (x.scalar_type() == at::kDouble || std::abs(t) <= std::numeric_limits<float>::max()) {
    at::Tensor sum = blank_like(x);
    // On small vectors LibTorch mostly dispatches.
    if (x.numel() > kSerialEntries || !are_host_vectors(x, d)) {
      return at::add_out(sum, x, d, t);
    }
    AT_DISPATCH_FLOATING_TYPES(x.scalar_type(), "host_shift", [&] {
      host_shift(x.data_ptr<scalar_t>(), d.data_ptr<scalar_t>(), static_cast<scalar_t>(t),
                 x.numel(), sum.data_ptr<scalar_t>());
    });
    return sum;
  }
  const double root = std::sqrt(std::abs(t));
  return (d * root).mul_(std::copysign(root, t)).add_(x);
}

std::vector<double> read_all(const std::vector<at::Tensor>& scalars) {
  std::vector<double> values(scalars.size(), std::numeric_limits<double>::quiet_NaN());
  std::vector<at::Tensor> remote;
  std::vector<std::size_t> remote_positions;
  for (std::size_t i = 0; i < scalars.size(); ++i) {
    const at::Tensor& scalar = scalars[i];
    if (!scalar.defined()) {
      continue;
    }
    if (scalar.is_cpu()) {
      values[i] = read_on_host(scalar);
    } else {
      remote.push_back(scalar.to(accumulator_type(scalar.device())).reshape({1}));
      remote_positions.push_back(i);
    }
  }
  if (!remote.empty()) {
    const at::Tensor host = at::cat(remote).cpu().to(at::kDouble);
    for (std::size_t i = 0; i < remote.size(); ++i) {
      values[remote_positions[i]] = host.data_ptr<double>()[i];
    }
  }
  return values;
}

double read(const at::Tensor& scalar) {
  return scalar.defined() && scalar.is_cpu() ? read_on_host(scalar) : read_all({scalar}).front();
}

std::vector<double> to_doubles(const at::Tensor& tensor) {
  const at::Tensor host = tensor.cpu().to(at::kDouble).contiguous();
  return {host.data_ptr<double>(), host.data_ptr<double>() + host.numel()};
}

at::Tensor host_scalar(double value) {
  return undispatched_scalar(value);
}

}  // namespace cacute::detail

#pragma once

#include <ATen/core/Generator.h>
#include <ATen/core/Tensor.h>

#include <cstdint>
#include <functional>
#include <optional>
#include <vector>

namespace cacute::detail {

/// Makes the closure one function within a step. Every pass starts from the same random numbers
/// and buffers, and the step leaves them as its first pass did.
class Replay {
 public:
  /// Covers the default generators of the host and of every device in use too.
  Replay(const std::vector<at::Tensor>& parameters, const std::vector<at::Tensor>& buffers,
         std::vector<at::Generator> generators);

  /// Call before each pass over the closures.
  void rewind();
  /// For a step that has fitted the weights to this batch. `pass` calls the closures at those
  /// weights, and each buffer that is a moving average will be left at its limit there. Returns the
  /// number of passes, which is 0 if there are no buffers.
  std::int64_t settle_buffers(const std::function<void()>& pass);
  /// Ends the step. Where the scalar `finite` is false, the buffers forget the batch.
  void finish(const at::Tensor& finite);
  /// Ends the step as if it had not begun.
  void cancel();

 private:
  struct Moment {
    std::vector<at::Tensor> generator_states;
    /// One vector for each kind of buffer.
    std::vector<at::Tensor> buffer_values;
  };

  Moment record() const;
  void set_generators(const Moment& moment, bool with_host);
  void return_to(const Moment& moment);

  std::vector<at::Generator> generators_;
  /// Grouped by dtype and device.
  std::vector<std::vector<at::Tensor>> buffers_;
  std::optional<Moment> before_;
  std::optional<Moment> after_first_pass_;
};

}  // namespace cacute::detail

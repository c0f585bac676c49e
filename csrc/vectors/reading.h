#pragma once

// A device stands still while the host waits for a number. These two make such waits few.

#include <ATen/core/Tensor.h>
#include <c10/util/ScopeExit.h>

#include <functional>
#include <utility>
#include <vector>

namespace cacute::detail {

/// Tensors of one device that come to the host in one transfer.
class Reading {
 public:
  using Receive = std::function<void(const at::Tensor& on_host)>;

  /// `receive` gets it contiguous and in float64: at once if it is on the host, and else in
  /// `finish`.
  void add(const at::Tensor& tensor, Receive receive);
  void add(const at::Tensor& tensor, at::Tensor& target) {
    add(tensor, [&target](const at::Tensor& on_host) { target = on_host; });
  }
  bool is_pending() const { return !pending_.empty(); }
  void finish();

 private:
  std::vector<std::pair<at::Tensor, Receive>> pending_;
};

/// Tests that seldom fail, and so are not worth a wait of their own.
class RareChecks {
 public:
  /// Whether any mark is true. Within `run`, a device may be taken to say no.
  bool any(const at::Tensor& marks);

  /// Whether an answer that was taken for granted is wrong. It waits for them.
  bool has_been_wrong() const;

  /// The first tensor, or the second if an answer that was taken for granted is wrong.
  at::Tensor unless_wrong(const at::Tensor& assumed, const at::Tensor& safe) const;

  /// Calls `stage` with a reading, which also brings the answers that were taken for granted. If
  /// one was wrong, it calls `stage` again, and waits for each answer. It also waits at first, if
  /// it `must_wait`, and for as long as the last stage has had a yes.
  template <typename Stage>
  void run(const Stage& stage, bool must_wait = false) {
    const auto stop_assuming = c10::make_scope_exit([this] { assumes_ = false; });
    for (assumes_ = !had_yes_ && !must_wait;; assumes_ = false) {
      had_yes_ = false;
      assumed_.reset();
      Reading reading;
      stage(reading);
      if (!was_wrong(reading)) {
        return;
      }
    }
  }

 private:
  /// Finishes the reading.
  bool was_wrong(Reading& reading) const;

  bool assumes_ = false;
  bool had_yes_ = true;
  at::Tensor assumed_;
};

/// The values in float64, contiguous and on the host. The tensor itself, if it is that.
at::Tensor on_host(const at::Tensor& tensor);

}  // namespace cacute::detail

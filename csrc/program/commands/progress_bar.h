#pragma once

#include <chrono>
#include <cstdint>

namespace cacute::cli {

/// One line on standard error, if that is a terminal. It is gone when the bar is.
class ProgressBar {
 public:
  explicit ProgressBar(std::int64_t total_steps);
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;
  ~ProgressBar();

  void show(std::int64_t step, double loss);

 private:
  std::int64_t total_steps_;
  bool is_terminal_;
  std::chrono::steady_clock::time_point next_drawing_;
};

}  // namespace cacute::cli

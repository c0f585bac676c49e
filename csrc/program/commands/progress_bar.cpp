#include "program/commands/progress_bar.h"

#include <fmt/format.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>

namespace cacute::cli {

ProgressBar::ProgressBar(std::int64_t total_steps)
    : total_steps_(total_steps), is_terminal_(isatty(STDERR_FILENO) != 0) {}

ProgressBar::~ProgressBar() {
  if (is_terminal_) {
    std::fputs("\r\x1B[K", stderr);
  }
}

void ProgressBar::show(std::int64_t step, double loss) {
  const auto now = std::chrono::steady_clock::now();
  if (!is_terminal_ || now < next_drawing_) {
    return;
  }
  next_drawing_ = now + std::chrono::milliseconds(100);
  constexpr std::int64_t kWidth = 24;
  const std::string done(std::min(kWidth, kWidth * step / total_steps_), '#');
  fmt::print(stderr, "\r[{:.<{}}] step {}/{}  loss {:.8g}\x1B[K", done, kWidth, step, total_steps_,
             loss);
}

}  // namespace cacute::cli

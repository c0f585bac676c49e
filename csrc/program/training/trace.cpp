#include "program/training/trace.h"

#include <fmt/format.h>

#include <cmath>
#include <filesystem>

#include "data/file_error.h"

namespace cacute::cli {
namespace {

constexpr const char* kTraceHeader = "step,seconds,loss,regime,step_size,gradients,hessians";

}  // namespace

Trace::Trace(std::string path, Run& run) : path_(std::move(path)), run_(run) {
  std::uintmax_t kept_bytes = 0;
  if (run.tally().steps > 0 && std::filesystem::is_regular_file(path_)) {
    std::ifstream earlier(path_);
    std::string line;
    if (std::getline(earlier, line) && line == kTraceHeader) {
      kept_bytes = line.size() + 1;
      // A killed run leaves rows past its checkpoint, and perhaps half of one.
      std::int64_t step = 0;
      while (earlier >> step && step <= run.tally().steps && std::getline(earlier, line) &&
             !earlier.eof()) {
        kept_bytes = earlier.tellg();
        last_step_ = step;
      }
      std::filesystem::resize_file(path_, kept_bytes);
    }
  }
  stream_.open(path_, kept_bytes > 0 ? std::ios::app : std::ios::out);
  if (kept_bytes == 0) {
    stream_ << kTraceHeader << '\n';
  }
  record();
  flush();
}

void Trace::record() {
  const Tally& tally = run_.tally();
  if (std::exchange(last_step_, tally.steps) != tally.steps) {
    stream_ << fmt::format("{},{},{},{},{},{},{}\n", tally.steps, tally.seconds, run_.loss(),
                           to_string(run_.last_step().regime), run_.last_step().step_size,
                           tally.evaluations.gradient, tally.evaluations.hessian);
  }
}

void Trace::flush() {
  if (!stream_.flush()) {
    throw data::FileError(path_, "cannot write the trace");
  }
}

}  // namespace cacute::cli

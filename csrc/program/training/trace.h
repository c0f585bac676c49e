#pragma once

#include <fstream>
#include <string>

#include "program/training/run.h"

namespace cacute::cli {

/// A CSV file with a row for each step of a run.
class Trace {
 public:
  /// Starts with the run's present step. For a resumed run, the file's earlier rows are kept.
  Trace(std::string path, Run& run);

  /// Adds the run's present step, unless it is there.
  void record();
  /// Throws `FileError` if the rows could not be written.
  void flush();

 private:
  std::string path_;
  Run& run_;
  std::ofstream stream_;
  std::int64_t last_step_ = -1;
};

}  // namespace cacute::cli

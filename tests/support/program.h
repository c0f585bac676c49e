#pragma once

#include <nlohmann/json.hpp>
#include <string>

#include "support/helpers.h"

namespace cacute::testing {

struct Outcome {
  int status;
  std::string out;
  std::string err;

  nlohmann::json json() const;
};

/// Runs shell commands in a scratch folder that holds `two.txt` and `three.txt`, small files with
/// that many classes, and `images/`. `cacute` in a command is the program, on one thread.
class ProgramTest : public ::testing::Test {
 protected:
  ProgramTest();
  Outcome shell(const std::string& command) const;
  std::string contents(const std::string& name) const { return read_file(folder.path(name)); }

  ScratchFolder folder;
};

std::string idx_bytes(const std::vector<int>& shape, const std::string& values);

}  // namespace cacute::testing

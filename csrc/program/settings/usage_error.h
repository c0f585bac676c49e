#pragma once

#include <stdexcept>

namespace cacute::cli {

/// A mistake on the command line, which ends the program with status 2.
class UsageError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

}  // namespace cacute::cli

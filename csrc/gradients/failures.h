#pragma once

// What an exception from the user's code can mean. One that means neither of these, such as an
// interrupt or a lack of memory, ends the step.

#include <cstdint>
#include <exception>

namespace cacute::detail {

enum class Cause : std::uint8_t {
  /// Autograd has no second derivative for an operation.
  MissingDerivative,
  /// The loss is not defined at the point.
  OutsideDomain,
};

bool may_be_caused_by(const std::exception& error, Cause cause);
/// False for what is no `std::exception`.
bool may_be_caused_by(const std::exception_ptr& error, Cause cause);

/// A language binding sets this to rule out a cause for its own exceptions.
using CauseFilter = bool (*)(const std::exception&, Cause);
void set_cause_filter(CauseFilter rules_out);

}  // namespace cacute::detail

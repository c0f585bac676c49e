#pragma once

#include <exception>

namespace cacute::detail {

/// Whether an exception from autograd can mean that a derivative is missing. All others, such as
/// a lack of memory, end the step.
bool may_be_missing_derivative(const std::exception& error);

/// A language binding sets this to let its own exceptions, such as an interrupt, end the step.
using ExceptionFilter = bool (*)(const std::exception&);
void set_pass_through_filter(ExceptionFilter filter);

}  // namespace cacute::detail

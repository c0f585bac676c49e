#pragma once

#include <exception>
#include <functional>

namespace cacute::detail {

/// Evaluates a trial, and returns its exception if the trial lies outside the loss's domain. It
/// does if it throws again when repeated, while the step's start still does not. Any other
/// exception is a bug or a stop, and passes through.
std::exception_ptr domain_error_of(const std::function<void()>& at_trial,
                                   const std::function<void()>& at_start);

/// Tells a step that the domain's edge has held back from one that rounding has.
class DomainEdge {
 public:
  void note_error(const std::exception_ptr& error);
  /// For a trial that could be evaluated: its loss less the start's, and the rounding of that.
  void note_change(double change, double rounding);

  /// For a step that has not moved. Throws the first error, unless some trial could be evaluated
  /// far enough out for the loss to differ.
  void throw_if_blocking() const;

 private:
  std::exception_ptr first_error_;
  bool has_seen_change_ = false;
};

}  // namespace cacute::detail

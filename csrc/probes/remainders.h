#pragma once

#include <limits>
#include <vector>

namespace cacute::detail {

/// Taylor's test of a derivative. What a function's change has beyond the derivative's forecast
/// shrinks as the square of the step if the derivative is right, and as the step if it is wrong.
/// Noise does neither, and so is never taken for a wrong derivative.
class Remainders {
 public:
  /// The ratio of one step to the next.
  static constexpr double kStride = 8;

  /// Whether the forecast is so close that nothing more need be asked.
  static bool is_close(const std::vector<double>& change, const std::vector<double>& forecast,
                       double epsilon);

  /// For each step in turn, from the longest.
  void note(const std::vector<double>& change, const std::vector<double>& forecast, double epsilon);
  bool shows_wrong_derivative() const;

 private:
  std::vector<double> last_;
  int linear_steps_ = 0;
  /// The remainder's size over the step's: its least, and where it has shrunk as the step does.
  double least_error_ = std::numeric_limits<double>::infinity();
  double linear_error_ = 0;
  double step_ = 1;
  bool was_close_ = false;
};

}  // namespace cacute::detail

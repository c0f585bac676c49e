#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>

#include "jacobians/block_jacobian.h"
#include "jacobians/finite_differences.h"
#include "jacobians/jacobian.h"
#include "jacobians/recorder.h"
#include "jacobians/row_jacobian.h"

namespace cacute::detail {

/// What has been learned about how to differentiate a function.
struct Routes {
  static Routes from(const std::map<std::string, double>& numbers);
  void write_to(std::map<std::string, double>& numbers) const;

  bool has_derivative = true;
  /// Whether a backward pass can be differentiated, which gives Jv.
  bool has_second_derivative = true;
  /// Whether one graph serves several backward passes. A compiled function's may not.
  bool can_keep_graph = true;
  /// Whether the Jacobian may be one of `BlockJacobians`.
  bool may_have_blocks = true;
  /// Set once products have cost more than the matrix would.
  bool prefers_matrix = false;
  Grouping grouping = Grouping::ByPiece;
  /// The columns that the sweeps left out with that grouping. −1 before the first.
  std::int64_t missing = -1;
  /// The operation that they could not follow, once they have left some out.
  std::optional<std::string> obstacle;

  /// Whether Jacobians are checked against the function, and how many there have been.
  bool has_checks = false;
  std::int64_t jacobians = 0;
  /// Set once a check has failed. Differences then replace autograd, or the user's Jacobian.
  bool has_wrong_derivative = false;
};

/// Gets a function's Jacobian by the cheapest route that is right.
class Linearizer {
 public:
  /// How large a fit's matrix may be.
  struct Room {
    std::int64_t most_entries;
    /// Whether the caller adds so many rows.
    bool has_row_for_each_entry;
  };
  enum class Quality : std::uint8_t {
    /// Differences may be forward ones, which serve far from the optimum.
    Rough,
    Usual,
    /// Checked against the function, if the routes have checks.
    Checked,
  };

  Linearizer(Recorder& recorder, Routes& routes, Room room)
      : recorder_(recorder), routes_(routes), room_(room) {}

  /// Whether a call should keep its graph, for a Jacobian at the same point.
  bool needs_graph() const;
  /// Products refer to this object, until the next call.
  Jacobian at(const at::Tensor& x, Quality quality = Quality::Usual);
  /// Those that it makes of a Jacobian.
  RareChecks& checks() { return checks_; }

 private:
  Jacobian unchecked_at(const at::Tensor& x, bool may_be_rough);
  bool uses_given() const;
  /// For the last one.
  bool disagrees(const Jacobian& jacobian);
  Jacobian given();
  /// Empty if the function turns out to have no derivative.
  std::optional<Jacobian> by_autograd();
  Jacobian by_differences(bool may_be_rough);
  Jacobian as_products();
  Jacobian autograd_products();

  PartialJacobian by_rows();
  PartialJacobian by_rows(Grouping grouping);
  bool fill_columns(PartialJacobian& jacobian);
  at::Tensor by_backward_passes();
  void mend_columns(Jacobian& jacobian);

  Recording& recording() { return recorder_.at(x_, needs_graph()); }
  FiniteDifferences differences() { return {recorder_, x_, residuals_}; }
  at::Tensor pull(const at::Tensor& u);
  /// Undefined without a second derivative.
  at::Tensor push(const at::Tensor& v);
  bool matrix_fits() const;

  Recorder& recorder_;
  Routes& routes_;
  Room room_;
  BlockJacobians blocks_;
  RareChecks checks_;
  at::Tensor x_;
  at::Tensor residuals_;
};

}  // namespace cacute::detail

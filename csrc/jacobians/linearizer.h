#pragma once

#include <cstdint>
#include <functional>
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
  /// Gives what `FiniteDifferences` takes, which is seldom needed.
  using LeastSizes = std::function<at::Tensor()>;

  Linearizer(Recorder& recorder, Routes& routes, Room room)
      : recorder_(recorder), routes_(routes), room_(room) {}

  /// Whether a call should keep its graph, for a Jacobian at the same point.
  bool needs_graph() const;
  /// `least_sizes` may be empty. Products refer to this object, until the next call.
  Jacobian at(const at::Tensor& x, LeastSizes least_sizes);
  /// Those that it makes of a Jacobian.
  RareChecks& checks() { return checks_; }

 private:
  Jacobian given();
  /// Empty if the function turns out to have no derivative.
  std::optional<Jacobian> by_autograd();
  Jacobian by_differences();
  Jacobian as_products();
  Jacobian autograd_products();

  PartialJacobian by_rows();
  PartialJacobian by_rows(Grouping grouping);
  bool fill_columns(PartialJacobian& jacobian);
  at::Tensor by_backward_passes();
  void mend_columns(Jacobian& jacobian);

  Recording& recording() { return recorder_.at(x_, needs_graph()); }
  FiniteDifferences differences() {
    return {recorder_, x_, residuals_, least_sizes_ ? least_sizes_() : at::Tensor()};
  }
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
  LeastSizes least_sizes_;
};

}  // namespace cacute::detail

#pragma once

#include <algorithm>
#include <functional>
#include <vector>

#include "fitting/endings.h"
#include "fitting/fit_errors.h"
#include "fitting/fit_problems.h"
#include "least_squares/levenberg_marquardt.h"
#include "libtorch/operators.h"

namespace cacute::detail {

/// SciPy's default. A lone fit of few parameters goes on, since the last digits cost it little.
inline constexpr double kLooserFtol = 1e-8;

/// Takes each fit of `least_squares` to its end. The solver runs until it settles, and the
/// optimality check then judges the point. If that finds a lower one, the solver goes on from
/// there. A fit that fails tries other starts and scales, and keeps the best.
class Attempts {
 public:
  /// The first two must outlive this.
  Attempts(FitProblems& problems, FitErrors& errors, const Criteria& criteria);
  Attempts(const Attempts&) = delete;
  Attempts& operator=(const Attempts&) = delete;

  /// The others are left as they are, with no ending.
  void run(const Fits& all);
  const at::Tensor& x() const { return x_; }
  const std::vector<FitState>& states() const { return states_; }

 private:
  enum class Way : std::uint8_t {
    Plain,
    /// It begins with the parameters in which the residuals are linear.
    LinearFirst,
    /// Far from the data, the damping acts on the parameters' relative changes.
    BySizes,
  };

  struct Unfinished {
    std::int64_t size() const { return static_cast<std::int64_t>(places.size()); }

    Fits places;
    /// Of the first places. The others have not begun.
    LevenbergMarquardt::Progress progress;
  };
  /// Fits that have just settled, with their last models.
  struct Settled {
    Fits places;
    LevenbergMarquardt::Linearization models;
  };

  void try_again(const Fits& all);
  void attempt(Fits places, Way way);
  /// An attempt from these rows of `starts`, which is undone where it does no better.
  void retry(const Fits& places, const at::Tensor& starts, Way way);
  void solve(const Fits& places, Way way);
  /// Goes on until at most `left_over` fits are unfinished, and returns those.
  Unfinished solve_chunk(Unfinished work, double left_over, Way way);
  /// Stores the fits that have ended, and drops them. False if none is left.
  bool retire_ended(LevenbergMarquardt& solver, Fits& places);
  void show_ended();
  void report(LevenbergMarquardt& solver, const Fits& places);
  void accept_clear_minima(double epsilon);
  void examine(const Fits& places);
  Fits ended_for(const Fits& places, std::initializer_list<Reason> reasons) const;

  FitProblems& problems_;
  FitErrors& errors_;
  Criteria criteria_;
  /// The solver's once a fit has gone on, since a damped step may meet a tolerance too early.
  Criteria later_criteria_;
  /// The starts, which the ends replace.
  at::Tensor x_;
  /// Where each fit can go on, by its last optimality check.
  at::Tensor next_;
  std::vector<FitState> states_;
  ProgressLines lines_;
  std::int64_t ended_ = 0;
  std::vector<Settled> settled_;
  DomainEdge edge_;
  bool is_first_solve_ = true;
  bool is_stopped_ = false;
};

/// One figure of each fit, on the device of `like`.
template <typename Item, typename Member>
at::Tensor gathered(const std::vector<Item>& items, Member figure, const at::Tensor& like) {
  std::vector<std::decay_t<std::invoke_result_t<Member, const Item&>>> figures(items.size());
  std::transform(items.begin(), items.end(), figures.begin(), std::mem_fn(figure));
  const at::Tensor host = at::tensor(figures);
  return host.is_floating_point() ? host.to(like.options()) : host.to(like.device());
}

}  // namespace cacute::detail

#include "methods/quasi_newton/lbfgs_memory.h"

#include <ATen/ATen.h>

#include <algorithm>
#include <cmath>

#include "base/simd.h"
#include "methods/quasi_newton/lbfgs_diagonal.h"
#include "vectors/algebra.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {
namespace {

/// The triangular matrix R of the products ⟨sᵢ, yⱼ⟩, whose order is the ring's.
struct RingTriangle {
  const double* rows;
  std::int64_t stride;
  std::int64_t count;
  std::int64_t newest;
};

/// Solves Rα = b, and spoils b.
CACUTE_VECTORIZED void solve_upper(RingTriangle r, double* b, double* alpha) {
  for (std::int64_t age = 0; age < r.count; ++age) {
    const std::int64_t j = (r.newest - age + r.count) % r.count;
    const double* row = r.rows + j * r.stride;
    const double value = b[j] / row[j];
    alpha[j] = value;
#pragma omp simd
    for (std::int64_t i = 0; i < r.count; ++i) {
      b[i] -= value * row[i];
    }
  }
}

/// Solves Rᵀβ = diag(R)α − c, for a β that starts as zeros.
CACUTE_VECTORIZED void solve_lower(RingTriangle r, const double* alpha, const double* c,
                                   double* beta) {
  for (std::int64_t age = r.count - 1; age >= 0; --age) {
    const std::int64_t j = (r.newest - age + r.count) % r.count;
    const double* row = r.rows + j * r.stride;
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (std::int64_t i = 0; i < r.count; ++i) {
      sum += row[i] * beta[i];
    }
    beta[j] = alpha[j] - (c[j] + sum) / row[j];
  }
}

at::Tensor on_host(const at::Tensor& vector) {
  return vector.cpu().to(at::kDouble);
}

}  // namespace

LbfgsMemory::LbfgsMemory(State& state, std::int64_t limit, std::int64_t size)
    : state_(state),
      asked_limit_(limit),
      size_(std::max<std::int64_t>(size, 1)),
      limit_(chosen_limit()),
      pairs_(state.tensor("pairs")),
      count_(static_cast<std::int64_t>(state.number("count", 0))),
      newest_(static_cast<std::int64_t>(state.number("newest", -1))) {
  const auto products = state.series.find("products");
  const bool is_whole = pairs_.defined() && state.tensor("diagonal").defined() &&
                        products != state.series.end() &&
                        products->second.numel() == capacity() * capacity() && newest_ >= 0 &&
                        newest_ < count_ && count_ <= capacity();
  // A ring cannot change its length, so a new `history_size` may have to start afresh.
  if (is_whole && capacity() <= limit_ && (capacity() == limit_ || newest_ == count_ - 1)) {
    products_ = products->second.view({capacity(), capacity()});
  } else {
    clear();
  }
}

std::int64_t LbfgsMemory::chosen_limit() const {
  if (asked_limit_ > 0) {
    return asked_limit_;
  }
  // Long histories save evaluations, and cost little for as long as they fit in the cache. Past
  // it, they pay only where evaluations are dear, and may not take gigabytes unasked.
  constexpr std::int64_t kCachedEntries = 1 << 18;
  constexpr std::int64_t kAffordableEntries = 1 << 27;
  const std::int64_t uncached = state_.number("has_cheap_trials", 0) != 0
                                    ? 20
                                    : std::clamp<std::int64_t>(kAffordableEntries / size_, 20, 50);
  return std::clamp<std::int64_t>(kCachedEntries / size_, uncached, 400);
}

void LbfgsMemory::restart(bool has_cheap_trials) {
  clear();
  state_.numbers.erase("has_cheap_trials");
  if (has_cheap_trials) {
    state_.set("has_cheap_trials", 1.0);
  }
  limit_ = chosen_limit();
}

void LbfgsMemory::clear() {
  pairs_ = products_ = last_gradient_ = at::Tensor();
  count_ = 0;
  newest_ = -1;
  state_.tensors.clear();
  state_.series.clear();
}

const at::Tensor& LbfgsMemory::steps_dot(const at::Tensor& gradient) {
  if (!gradient.is_same(last_gradient_)) {
    steps_dot_last_gradient_ = on_host(at::mv(steps(), gradient));
    last_gradient_ = gradient;
  }
  return steps_dot_last_gradient_;
}

at::Tensor LbfgsMemory::direction(const at::Tensor& gradient) {
  // The two-loop recursion, with each loop as a triangular solve.
  const RingTriangle triangle{products_.data_ptr<double>(), capacity(), count_, newest_};
  const double scale = state_.number("inverse_scale", 1);
  const at::Tensor y = changes();
  const at::Tensor alpha = at::empty({count_}, at::kDouble);
  solve_upper(triangle, steps_dot(gradient).clone().data_ptr<double>(), alpha.data_ptr<double>());
  at::Tensor direction = blank_like(gradient);
  at::addmv_out(direction, gradient, y.t(), alpha.to(gradient.options()), scale, -scale)
      .div_(state_.tensor("diagonal"));
  const at::Tensor beta = at::zeros({count_}, at::kDouble);
  solve_lower(triangle, alpha.data_ptr<double>(), on_host(at::mv(y, direction)).data_ptr<double>(),
              beta.data_ptr<double>());
  return direction.addmv_(steps().t(), beta.to(gradient.options()));
}

void LbfgsMemory::remember(const at::Tensor& step, const at::Tensor& old_gradient,
                           const at::Tensor& new_gradient) {
  const at::Tensor change = shifted(new_gradient, old_gradient, -1);
  const std::optional<double> step_dot_change = update_diagonal(step, change);
  if (!step_dot_change) {
    return;
  }
  const at::Tensor old_products = empty() ? at::zeros({0}, at::kDouble) : steps_dot(old_gradient);
  make_room(step);
  newest_ = (newest_ + 1) % capacity();
  count_ = std::max(count_, newest_ + 1);
  state_.set("count", static_cast<double>(count_));
  state_.set("newest", static_cast<double>(newest_));
  state_.overwrite(pairs_[0][newest_], step);
  state_.overwrite(pairs_[1][newest_], change);

  // ⟨s, y⟩ = ⟨s, g′⟩ − ⟨s, g⟩ saves a pass over the history, and loses no more digits than y did.
  last_gradient_ = at::Tensor();
  const at::Tensor row = at::zeros({capacity()}, at::kDouble);
  const std::int64_t older = old_products.numel();
  row.narrow(0, 0, older).copy_(steps_dot(new_gradient).narrow(0, 0, older)).sub_(old_products);
  row.data_ptr<double>()[newest_] = *step_dot_change;
  state_.overwrite(products_[newest_], row);
}

void LbfgsMemory::make_room(const at::Tensor& like) {
  if (count_ < capacity() || capacity() == limit_) {
    return;
  }
  // Growing holds both copies for a moment, so a last small growth is taken with the one before.
  const std::int64_t doubled = std::max<std::int64_t>(32, 2 * capacity());
  const std::int64_t grown = 2 * doubled > limit_ ? limit_ : doubled;
  at::Tensor pairs = at::zeros({2, grown, like.numel()}, like.options());
  at::Tensor products = at::zeros({grown, grown}, at::kDouble);
  if (count_ > 0) {
    pairs.narrow(1, 0, count_).copy_(pairs_);
    products.narrow(0, 0, count_).narrow(1, 0, count_).copy_(products_);
  }
  pairs_ = std::move(pairs);
  products_ = std::move(products);
  state_.set("pairs", pairs_);
  state_.series["products"] = products_.view({-1});
}

std::optional<double> LbfgsMemory::update_diagonal(const at::Tensor& step,
                                                   const at::Tensor& change) {
  const at::Tensor old = empty() ? at::ones_like(step) : state_.tensor("diagonal");
  const SecantForms before = secant_forms(step, change, old);
  const double step_dot_change = before.step_dot_change;
  const double cosine =
      step_dot_change / std::sqrt(before.step_form) / std::sqrt(before.change_form);
  if (!(cosine > epsilon(step.scalar_type())) || !std::isnormal(step_dot_change)) {
    return std::nullopt;
  }
  const at::Tensor diagonal = refined_diagonal(step, change, old, before);
  const SecantForms after = secant_forms(step, change, diagonal);
  // Matching ⟨y, D⁻¹y⟩, as is usual, takes short steps in the flat directions, and matching
  // ⟨s, Ds⟩ overshoots in the steep ones. While the memory still holds every steep direction, their
  // geometric mean needs fewer evaluations than either.
  const double scale = count_ < limit_ ? std::sqrt(after.step_form) / std::sqrt(after.change_form)
                                       : step_dot_change / after.change_form;
  if (!std::isnormal(static_cast<float>(scale))) {
    return std::nullopt;
  }
  state_.set("diagonal", diagonal);
  state_.set("inverse_scale", scale);
  return step_dot_change;
}

}  // namespace cacute::detail

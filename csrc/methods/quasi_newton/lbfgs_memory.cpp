#include "methods/quasi_newton/lbfgs_memory.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "libtorch/operators.h"
#include "methods/quasi_newton/lbfgs_diagonal.h"
#include "methods/quasi_newton/ring_triangle.h"
#include "vectors/algebra.h"
#include "vectors/box.h"
#include "vectors/vector_pool.h"

namespace cacute::detail {

LbfgsMemory::LbfgsMemory(State& state, std::int64_t limit, std::int64_t size, bool has_bounds)
    : state_(state),
      asked_limit_(limit),
      size_(std::max<std::int64_t>(size, 1)),
      has_bounds_(has_bounds),
      limit_(chosen_limit()),
      pairs_(state.tensor("pairs")),
      count_(static_cast<std::int64_t>(state.number("count", 0))),
      newest_(static_cast<std::int64_t>(state.number("newest", -1))) {
  const auto products = state.series.find("products");
  const bool is_whole = pairs_.defined() && pairs_.dim() == 3 && pairs_.size(0) == 2 &&
                        pairs_.is_contiguous() && state.tensor("diagonal").defined() &&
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
  if (has_bounds_) {
    // A direction then costs the square of the length.
    return std::clamp<std::int64_t>(kCachedEntries / size_, 20, 50);
  }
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
  state_.tensors.erase("pairs");
  state_.tensors.erase("diagonal");
  state_.series.clear();
}

const std::vector<double>& LbfgsMemory::steps_dot(const at::Tensor& gradient) {
  if (!gradient.is_same(last_gradient_)) {
    steps_dot_last_gradient_ = steps().dot(gradient);
    last_gradient_ = gradient;
  }
  return steps_dot_last_gradient_;
}

at::Tensor LbfgsMemory::products_without(const at::Tensor& held) const {
  // In stretches, so that no second history is held.
  constexpr std::int64_t kStretch = 1 << 14;
  at::Tensor products = at::zeros({count_, count_}, pairs_.options());
  for (std::int64_t first = 0; first < size_; first += kStretch) {
    const auto stretch = [&](const at::Tensor& t) { return t.slice(-1, first, first + kStretch); };
    products.addmm_(without(stretch(held), stretch(changes().matrix())),
                    stretch(steps().matrix()).t());
  }
  products = products.cpu().to(at::kDouble);
  // A pair that lay almost wholly in the held entries is left out.
  const at::Tensor whole = products_.diagonal().narrow(0, 0, count_);
  products.diagonal().masked_fill_(products.diagonal().le(whole * 1e-4),
                                   std::numeric_limits<double>::infinity());
  return products;
}

at::Tensor LbfgsMemory::direction(const at::Tensor& gradient, const at::Tensor& bound) {
  // The two-loop recursion, with each loop as a triangular solve.
  const at::Tensor held = bound.defined() && bound.any().item<bool>() ? bound : at::Tensor();
  const at::Tensor products = held.defined() ? products_without(held) : products_;
  const RingTriangle triangle{products.data_ptr<double>(), products.size(1), count_, newest_};
  const double scale = state_.number("inverse_scale", 1);
  std::vector<double> slopes =
      held.defined() ? steps().dot(without(held, gradient)) : steps_dot(gradient);
  std::vector<double> alpha(count_);
  solve_upper(triangle, slopes.data(), alpha.data());
  std::vector<double> weights(count_);
  std::transform(alpha.begin(), alpha.end(), weights.begin(), [&](double a) { return -scale * a; });
  at::Tensor direction = blank_like(gradient);
  at::mul_out(direction, gradient, host_scalar(scale));
  changes().add_to(direction, weights);
  direction = without(held, direction.div_(state_.tensor("diagonal")));
  std::vector<double> beta(count_);
  solve_lower(triangle, alpha.data(), changes().dot(direction).data(), beta.data());
  steps().add_to(direction, beta);
  return without(held, direction);
}

void LbfgsMemory::remember(const Secant& secant) {
  Pair pair{secant.step, shifted(secant.new_gradient, secant.old_gradient, -1)};
  const at::Tensor unmoved = has_bounds_ ? pair.step.eq(0) : at::Tensor();
  const at::Tensor diagonal = diagonal_after(pair, unmoved);
  if (!diagonal.defined()) {
    return;
  }
  const double overlap = conjugate(pair);
  const SecantForms forms = secant_forms(pair.step, without(unmoved, pair.change), diagonal);
  // Matching ⟨y, D⁻¹y⟩, as is usual, takes short steps in the flat directions, and matching
  // ⟨s, Ds⟩ overshoots in the steep ones. While the memory still holds every steep direction, their
  // geometric mean needs fewer evaluations than either.
  const double scale = count_ < limit_ ? std::sqrt(forms.step_form) / std::sqrt(forms.change_form)
                                       : forms.step_dot_change / forms.change_form;
  if (!std::isnormal(static_cast<float>(scale)) || !(forms.step_dot_change > 0)) {
    return;
  }
  state_.set("diagonal", diagonal);
  state_.set("inverse_scale", scale);

  const std::vector<double> old_slopes =
      empty() ? std::vector<double>() : steps_dot(secant.old_gradient);
  const std::int64_t previous = newest_;
  append(pair);
  // ⟨s, y⟩ = ⟨s, g′⟩ − ⟨s, g⟩ saves a pass over the history, and loses no more digits than y did.
  const std::vector<double>& new_slopes = steps_dot(secant.new_gradient);
  const double* previous_row =
      products_.data_ptr<double>() + std::max<std::int64_t>(previous, 0) * capacity();
  std::vector<double> row(capacity());
  for (std::size_t i = 0; i < old_slopes.size(); ++i) {
    row[i] = new_slopes[i] - old_slopes[i] - overlap * previous_row[i];
  }
  row[newest_] = forms.step_dot_change;
  write(products_[newest_], at::from_blob(row.data(), {capacity()}, at::kDouble));
}

void LbfgsMemory::write(const at::Tensor& row, const at::Tensor& values) {
  if (are_new_) {
    row.copy_(values);
  } else {
    state_.overwrite(row, values);
  }
}

at::Tensor LbfgsMemory::diagonal_after(Pair& pair, const at::Tensor& unmoved) const {
  const at::Tensor old = empty() ? at::ones_like(pair.step) : state_.tensor("diagonal");
  const at::Tensor change = without(unmoved, pair.change);
  const SecantForms forms = secant_forms(pair.step, change, old);
  pair.step_dot_change = forms.step_dot_change;
  const double cosine =
      forms.step_dot_change / std::sqrt(forms.step_form) / std::sqrt(forms.change_form);
  if (!(cosine > epsilon(old.scalar_type())) || !std::isnormal(forms.step_dot_change)) {
    return {};
  }
  return refined_diagonal(pair.step, change, old, forms);
}

double LbfgsMemory::conjugate(Pair& pair) const {
  if (empty()) {
    return 0;
  }
  const at::Tensor last_step = steps()[newest_];
  const at::Tensor last_change = changes()[newest_];
  const double last = products_.data_ptr<double>()[newest_ * capacity() + newest_];
  const std::vector<double> dots =
      read_all({detail::dot(pair.step, last_change), detail::dot(last_step, pair.change)});
  const double alpha = dots[0] / last;
  const double beta = dots[1] / last;
  const double rest = pair.step_dot_change - alpha * beta * last;
  // On a quadratic α = β. Where they differ much, the Hessian has changed between the two steps.
  if (!(alpha * beta > 0 && rest > 0.1 * pair.step_dot_change &&
        (alpha - beta) * (alpha - beta) * last < 0.05 * rest)) {
    return 0;
  }
  pair = {shifted(pair.step, last_step, -alpha), shifted(pair.change, last_change, -beta), rest};
  return beta;
}

void LbfgsMemory::append(const Pair& pair) {
  make_room(pair.step);
  newest_ = (newest_ + 1) % capacity();
  count_ = std::max(count_, newest_ + 1);
  state_.set("count", static_cast<double>(count_));
  state_.set("newest", static_cast<double>(newest_));
  write(steps()[newest_], pair.step);
  write(changes()[newest_], pair.change);
  last_gradient_ = at::Tensor();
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
  are_new_ = true;
  state_.set("pairs", pairs_);
  state_.series["products"] = products_.view({-1});
}

}  // namespace cacute::detail

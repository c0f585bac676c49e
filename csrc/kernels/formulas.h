#pragma once

// The arithmetic of a mini-batch step, written once. N is one entry in a kernel, and whole tensors
// on the portable path. S is the matching type of a tensor's scalars.

#include "kernels/numbers.h"

namespace cacute::kernels {

/// A method sees sign · gradient + l2 · value.
template <typename S>
struct GradientTerms {
  S sign = 1;
  S l2 = 0;
};

template <typename S, typename N>
CACUTE_INLINE N seen_gradient(const GradientTerms<S>& terms, const N& gradient, const N& value) {
  // Without the term, an infinite value must stay out.
  return terms.l2 == 0 ? terms.sign * gradient : terms.sign * gradient + terms.l2 * value;
}

///     g = weight·gradient     m ← β₁m + rest₁·g     v ← β₂v + rest₂·g²
///     step = gain·m / (√v + eps)
template <typename S>
struct AdamScalars {
  /// `get` takes a member of the scalars in float64, and returns it as an S.
  template <typename Get>
  static AdamScalars from(const Get& get) {
    using Own = AdamScalars<double>;
    return {get(&Own::beta1), get(&Own::rest1), get(&Own::beta2), get(&Own::rest2),
            get(&Own::eps),   get(&Own::gain),  get(&Own::weight)};
  }

  S beta1, rest1, beta2, rest2, eps, gain, weight;
};

template <typename S, typename N>
CACUTE_INLINE void update_moments(const AdamScalars<S>& adam, const N& gradient, N& mean,
                                  N& square) {
  const N weighted = adam.weight * gradient;
  mean *= adam.beta1;
  mean += adam.rest1 * weighted;
  square *= adam.beta2;
  square += adam.rest2 * weighted * weighted;
}

template <typename S, typename N>
CACUTE_INLINE N step_of_moments(const AdamScalars<S>& adam, const N& mean, const N& square) {
  return adam.gain * (mean / (sqrt(square) + adam.eps));
}

/// Updates the moments, and returns the step.
template <typename S, typename N>
CACUTE_INLINE N adam_step(const AdamScalars<S>& adam, const N& gradient, N& mean, N& square) {
  update_moments(adam, gradient, mean, square);
  return step_of_moments(adam, mean, square);
}

/// For the passes between matrix products. Many processors are slow on subnormal numbers, to which
/// a moving average decays where there is no gradient. So means and squares below the least ones
/// become zero.
template <typename S>
struct PackingScalars {
  template <typename Get>
  static PackingScalars from(const Get& get) {
    using Own = PackingScalars<double>;
    return {get(&Own::scale), get(&Own::keep), get(&Own::least_mean), get(&Own::least_square)};
  }

  S scale, keep, least_mean, least_square;
};

template <typename S, typename N>
CACUTE_INLINE N flushed(const N& x, const S& least) {
  return unless_negative(abs(x) - least, x);
}

template <typename S, typename N>
CACUTE_INLINE N flushed_adam_step(const AdamScalars<S>& adam, const PackingScalars<S>& packing,
                                  const N& gradient, N& mean, N& square) {
  update_moments(adam, gradient, mean, square);
  mean = flushed(mean, packing.least_mean);
  square = flushed(square, packing.least_square);
  return step_of_moments(adam, mean, square);
}

template <typename S, typename N>
CACUTE_INLINE N blend(const PackingScalars<S>& packing, const N& average, const N& term) {
  return flushed(packing.keep * average + packing.scale * term, packing.least_square);
}

/// What is packed of an entry. `Positive` is for a variance by which something will be divided.
enum class Form : unsigned char { Itself, Square, Positive };

template <typename N>
CACUTE_INLINE N in_form(Form form, const N& x) {
  if (form == Form::Itself) {
    return x;
  }
  return form == Form::Square ? x * x : abs(x) + 1e-36F;
}

/// A rotation spreads a step over all entries, and those without a gradient must not get a part.
template <typename N>
CACUTE_INLINE N where_there_is_gradient(const N& step, const N& gradient) {
  return choose(gradient != 0.0F, step, 0.0F);
}

/// Under averaging, the steps move a point z, the average x follows z, and the values y lie between
/// them. The gap y − x is a share of the lead z − x, before a step and after it.
struct GapOverLead {
  static constexpr double kWidest = 0.35;
  double before = kWidest;
  double after = kWidest;
};

///     x, z ← y + keep·(x − y), y + keep·(z − y)
///     z ← z − decay·y − step          x ← x + share·(z − x)
template <typename S>
struct UpdateScalars {
  template <typename Get>
  static UpdateScalars from(const Get& get) {
    using Own = UpdateScalars<double>;
    return {get(&Own::shrink), get(&Own::decay),    get(&Own::share),
            get(&Own::keep),   get(&Own::next_gap), get(&Own::lead_over_gap)};
  }

  S shrink, decay, share, keep, next_gap, lead_over_gap;
};

/// `one` gives the constants their type.
template <typename S>
UpdateScalars<S> update_scalars(const S& shrink, const S& share, const S& keep, GapOverLead gap,
                                const S& one = 1) {
  return {shrink, one - shrink, share, keep, gap.after * (one - share), one / gap.before};
}

template <typename S, typename N>
CACUTE_INLINE void descend(const UpdateScalars<S>& update, const N& step, N& value) {
  value *= update.shrink;
  value -= step;
}

template <typename S, typename N>
CACUTE_INLINE void descend(const UpdateScalars<S>& update, const N& step, N& value, N& gap) {
  const N kept = update.keep * gap;
  // An infinite value, as in a mask, stays as it is.
  N lead = finite_or_zero(update.lead_over_gap * kept - update.decay * value);
  lead -= step;
  gap = update.next_gap * lead;
  value = value + (update.share * lead + (gap - kept));
}

/// What a 16-bit value lacks to the whole one.
template <typename N>
CACUTE_INLINE N remainder_of(const N& whole, const N& rounded) {
  return finite_or_zero(whole - rounded);
}

/// A remainder that would change the value belongs to one that the user has replaced. `round` gives
/// the nearest 16-bit number.
template <typename N, typename Round>
CACUTE_INLINE N whole_of(const N& rounded, const N& remainder, const Round& round) {
  const N sum = rounded + remainder;
  return choose(round(sum) == rounded, sum, rounded);
}

/// CaCuSGD's step. Its size is 0 where the gradient is not finite, which must then stay out.
template <typename S, typename N>
CACUTE_INLINE N sgd_step(const S& step_size, const N& gradient) {
  return step_size * finite_or_zero(gradient);
}

///     v ← keep·v + gain·g          step = of_velocity·v + of_gradient·g
template <typename S>
struct MomentumScalars {
  S keep, gain, of_velocity, of_gradient;
};

template <typename S, typename N>
CACUTE_INLINE N momentum_step(const MomentumScalars<S>& momentum, const N& gradient, N& velocity) {
  velocity = momentum.keep * velocity + sgd_step(momentum.gain, gradient);
  return momentum.of_velocity * velocity + sgd_step(momentum.of_gradient, gradient);
}

enum SgdSum : unsigned char {
  kChanges,    // 1 if the value has changed
  kAlignment,  // gain·g·v, with the v before the step
  kSgdSums
};

/// What each entry adds to a pass's sums.
template <typename N, int kCount>
struct Terms {
  /// An array may not be empty.
  N of[kCount + (kCount == 0 ? 1 : 0)];
};

enum GradientSum : unsigned char { kGradientSquare, kL2Loss, kGradientSums };

template <typename S, typename N>
CACUTE_INLINE N l2_loss(const S& l2, const N& value) {
  return (l2 / 2) * (value * value);
}

/// With g the gradient, y the value, y₀ its start, and x its average.
enum SampleSum : unsigned char {
  kGain,            // g·(y₀ − y)
  kSquareDistance,  // (y₀ − y)²
  kSquareSize,      // y²
  kGainOfEval,      // g·(y − x)
  kConstrained,     // 1 if the user keeps editing it
  kSampleSums
};

/// A value that is not finite, as in a mask, counts as 0 here and in every sample.
template <typename N>
CACUTE_INLINE Terms<N, kGainOfEval> sample_terms(const N& gradient, const N& value,
                                                 const N& start) {
  const N own = finite_or_zero(value);
  const N back = start - own;
  return {{gradient * back, back * back, own * own}};
}

template <typename N>
CACUTE_INLINE Terms<N, kSampleSums> sample_terms(const N& gradient, const N& value, const N& start,
                                                 const N& gap, const N& constrained) {
  const Terms<N, kGainOfEval> first = sample_terms(gradient, value, start);
  return {{first.of[0], first.of[1], first.of[2], gradient * gap, constrained}};
}

}  // namespace cacute::kernels

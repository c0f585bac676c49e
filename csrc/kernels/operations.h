#pragma once

// What a pass does to one tensor: its pointers and scalars, and the work on one entry. A launcher
// takes a table of them, and knows only this much of each:
//
//     count                   its entries
//     kSums                   how many sums it takes over them
//     begin()                 comes before any entry
//     Entry read(i)           only loads, so that a launcher can have several under way
//     Terms finish(i, entry)  computes and stores, and returns what it adds to the sums
//
// T is the type of the values, and G that of the gradient.

#include "kernels/edits.h"
#include "kernels/formulas.h"

namespace cacute::kernels {

template <int kSumCount>
struct Operation {
  static constexpr int kSums = kSumCount;
  using Result = Terms<double, kSumCount>;

  CACUTE_INLINE void begin() {}

  Index count;
};

/// A parameter's values. Those of 16 bits have a remainder.
template <typename T>
struct Values {
  using W = Wide<T>;
  static constexpr bool kIsNarrow = sizeof(T) < sizeof(W);
  struct Entry {
    W rounded, whole;
  };
  struct Rounding {
    CACUTE_INLINE W operator()(W whole) const { return widen(narrow<T>(whole)); }
  };

  CACUTE_INLINE Entry read(Index i) const {
    const W rounded = load(values, i);
    if constexpr (kIsNarrow) {
      return {rounded, whole_of(rounded, load(remainders, i), Rounding())};
    } else {
      return {rounded, rounded};
    }
  }
  CACUTE_INLINE void write(Index i, W whole) const {
    store(values, i, whole);
    if constexpr (kIsNarrow) {
      store(remainders, i, remainder_of(whole, Rounding()(whole)));
    }
  }

  T* values;
  W* remainders;
};

/// What averaging keeps of each entry.
template <typename W>
struct Gaps {
  struct Entry {
    W gap;
    unsigned fingerprint;
  };

  CACUTE_INLINE Entry read(Index i) const { return {load(gaps, i), load_bits(fingerprints, i)}; }
  CACUTE_INLINE void write_fingerprint(Index i, unsigned fingerprint) const {
    store_bits(fingerprints, i, fingerprint);
  }

  W* gaps;
  unsigned short* fingerprints;
};

/// How a step reaches the values.
template <typename T, bool kAverages>
struct Descent {
  using W = Wide<T>;
  struct Entry {
    typename Values<T>::Entry value;
    typename Gaps<W>::Entry stored;
  };

  CACUTE_INLINE Entry read(Index i) const {
    if constexpr (kAverages) {
      return {values.read(i), gaps.read(i)};
    } else {
      return {values.read(i), {}};
    }
  }
  CACUTE_INLINE void take(Index i, Entry entry, W step) const {
    W value = entry.value.whole;
    if constexpr (kAverages) {
      const bool is_intact = matches(value, entry.stored.fingerprint, kRoundsToZero<T>);
      W gap = kept_gap(value, entry.stored.gap, is_intact, kRoundsToZero<T>);
      descend(scalars, step, value, gap);
      gaps.write_fingerprint(i, seal(value, gap, is_intact, kRoundsToZero<T>));
      store(gaps.gaps, i, gap);
    } else {
      descend(scalars, step, value);
    }
    values.write(i, value);
  }

  Values<T> values;
  Gaps<W> gaps;
  UpdateScalars<W> scalars;
};

template <typename W>
struct Moments {
  struct Entry {
    W mean, square;
  };

  CACUTE_INLINE Entry read(Index i) const { return {load(means, i), load(squares, i)}; }
  /// Returns the step.
  CACUTE_INLINE W update(Index i, Entry entry, W gradient) const {
    const W step = adam_step(scalars, gradient, entry.mean, entry.square);
    store(means, i, entry.mean);
    store(squares, i, entry.square);
    return step;
  }

  W* means;
  W* squares;
  AdamScalars<W> scalars;
};

/// The sums of `GradientSum`, in float64 so that no square overflows or underflows. With
/// `kUnscales`, it first divides the gradient by a GradScaler's scale, in place.
template <typename T, typename G, bool kHasL2, bool kUnscales>
struct SumSquares : Operation<kHasL2 ? kGradientSums : kL2Loss> {
  using W = Wide<T>;
  using Result = Terms<double, kHasL2 ? kGradientSums : kL2Loss>;
  struct Entry {
    W gradient, value;
  };

  CACUTE_INLINE void begin() {
    if constexpr (kUnscales) {
      inverse_scale = static_cast<float>(1 / static_cast<double>(*scale));
    }
  }
  CACUTE_INLINE Entry read(Index i) const {
    return {load(gradients, i), kHasL2 ? load(values, i) : 0};
  }
  CACUTE_INLINE Result finish(Index i, Entry entry) const {
    if constexpr (kUnscales) {
      entry.gradient = widen(narrow<G>(entry.gradient * inverse_scale));
      store(gradients, i, entry.gradient);
    }
    if constexpr (kHasL2) {
      const double seen = seen_gradient(terms, entry.gradient, entry.value);
      return {{seen * seen, l2_loss<double, double>(terms.l2, entry.value)}};
    } else {
      return {{static_cast<double>(entry.gradient) * entry.gradient}};
    }
  }

  G* gradients;
  const T* values;
  GradientTerms<W> terms;
  const float* scale;
  W inverse_scale;
};

/// Where the k-th of a tensor's sampled entries lies, in its memory and in a sample.
struct SampleMap {
  CACUTE_INLINE Index entry(Index k) const {
    return entries != nullptr ? entries[k] : first_entry + k * entry_stride;
  }
  CACUTE_INLINE Index place(Index k) const {
    return places != nullptr ? places[k] : first_place + k * place_stride;
  }

  Index first_entry, entry_stride, first_place, place_stride;
  /// Null where the strides tell.
  const Index* entries;
  const Index* places;
};

/// The sums of `SampleSum`.
template <typename T, typename G, bool kAverages>
struct SumSample : Operation<kAverages ? kSampleSums : kGainOfEval> {
  using W = Wide<T>;
  using Result = Terms<double, kAverages ? kSampleSums : kGainOfEval>;
  struct Entry {
    typename Values<T>::Entry value;
    W gradient, start;
    typename Gaps<W>::Entry stored;
  };

  CACUTE_INLINE Entry read(Index k) const {
    const Index i = map.entry(k);
    const Index place = map.place(k);
    Entry entry{
        values.read(i), load(gradients, gradient_is_sample ? place : i), load(starts, place), {}};
    if constexpr (kAverages) {
      entry.stored = gaps.read(i);
    }
    return entry;
  }
  CACUTE_INLINE Result finish(Index /*k*/, Entry entry) const {
    const double seen = seen_gradient(terms, entry.gradient, entry.value.rounded);
    if constexpr (kAverages) {
      const W value = entry.value.whole;
      const bool is_intact = matches(value, entry.stored.fingerprint, kRoundsToZero<T>);
      const bool is_held = is_constrained(value, entry.stored.gap, is_intact, kRoundsToZero<T>);
      return sample_terms<double>(seen, value, entry.start, choose(is_intact, entry.stored.gap, 0),
                                  is_held ? 1 : 0);
    } else {
      return sample_terms<double>(seen, entry.value.whole, entry.start);
    }
  }

  SampleMap map;
  Values<T> values;
  const G* gradients;
  bool gradient_is_sample;
  GradientTerms<W> terms;
  const W* starts;
  Gaps<W> gaps;
};

/// Adam's direction and the descent along it.
template <typename T, typename G, bool kAverages>
struct AdamUpdate : Operation<0> {
  using W = Wide<T>;
  struct Entry {
    W gradient;
    typename Moments<W>::Entry moments;
    typename Descent<T, kAverages>::Entry descent;
  };

  CACUTE_INLINE Entry read(Index i) const {
    return {load(gradients, i), moments.read(i), descent.read(i)};
  }
  CACUTE_INLINE Result finish(Index i, Entry entry) const {
    const W seen = seen_gradient(terms, entry.gradient, entry.descent.value.rounded);
    descent.take(i, entry.descent, moments.update(i, entry.moments, seen));
    return {};
  }

  const G* gradients;
  GradientTerms<W> terms;
  Moments<W> moments;
  Descent<T, kAverages> descent;
};

/// CaCuSGD's update, by a step size that lies on the device. It counts the values that change.
template <typename T, typename G>
struct SgdUpdate : Operation<kAlignment> {
  using W = Wide<T>;
  struct Entry {
    W gradient;
    typename Values<T>::Entry value;
  };

  CACUTE_INLINE void begin() { step_size = static_cast<W>(*unread_step_size); }
  CACUTE_INLINE Entry read(Index i) const { return {load(gradients, i), values.read(i)}; }
  CACUTE_INLINE Result finish(Index i, Entry entry) const {
    const W step = sgd_step(step_size, seen_gradient(terms, entry.gradient, entry.value.rounded));
    const W next = entry.value.whole - step;
    values.write(i, next);
    return {{next != entry.value.whole ? 1.0 : 0.0}};
  }

  const G* gradients;
  GradientTerms<W> terms;
  Values<T> values;
  const double* unread_step_size;
  W step_size;
};

/// The same with momentum, and the sums of `SgdSum`.
template <typename T, typename G>
struct MomentumUpdate : Operation<kSgdSums> {
  using W = Wide<T>;
  struct Entry {
    W gradient, velocity;
    typename Values<T>::Entry value;
  };

  CACUTE_INLINE void begin() {
    scalars = {static_cast<W>(unread_scalars[0]), static_cast<W>(unread_scalars[1]),
               static_cast<W>(unread_scalars[2]), static_cast<W>(unread_scalars[3])};
  }
  CACUTE_INLINE Entry read(Index i) const {
    return {load(gradients, i), load(velocities, i), values.read(i)};
  }
  CACUTE_INLINE Result finish(Index i, Entry entry) const {
    const W seen = seen_gradient(terms, entry.gradient, entry.value.rounded);
    const double alignment = static_cast<double>(sgd_step(scalars.gain, seen)) * entry.velocity;
    const W next = entry.value.whole - momentum_step(scalars, seen, entry.velocity);
    store(velocities, i, entry.velocity);
    values.write(i, next);
    return {{next != entry.value.whole ? 1.0 : 0.0, alignment}};
  }

  const G* gradients;
  GradientTerms<W> terms;
  Values<T> values;
  W* velocities;
  const double* unread_scalars;
  MomentumScalars<W> scalars;
};

/// The operations outside a step, which have no gradient.
template <typename T, int kSumCount>
struct OnPoints : Operation<kSumCount> {
  struct Entry {
    Wide<T> value;
    typename Gaps<Wide<T>>::Entry stored;
  };

  CACUTE_INLINE Entry read(Index i) const { return {values.read(i).whole, gaps.read(i)}; }

  Values<T> values;
  Gaps<Wide<T>> gaps;
  /// The mode that the values are in before the pass.
  bool holds_average;
};

/// `eval` or `train`.
template <typename T>
struct SwitchPoint : OnPoints<T, 0> {
  CACUTE_INLINE Terms<double, 0> finish(Index i, typename OnPoints<T, 0>::Entry entry) const {
    switch_point(!this->holds_average, entry.value, entry.stored.gap, entry.stored.fingerprint,
                 kRoundsToZero<T>);
    this->values.write(i, entry.value);
    this->gaps.write_fingerprint(i, entry.stored.fingerprint);
    return {};
  }
};

/// Counts the entries that hold the average, and those that hold the point of training.
template <typename T>
struct CountPoints : OnPoints<T, 2> {
  CACUTE_INLINE Terms<double, 2> finish(Index /*i*/, typename OnPoints<T, 2>::Entry entry) const {
    const unsigned fingerprint = entry.stored.fingerprint;
    const bool is_x =
        matches_as_average(entry.value, entry.stored.gap, fingerprint, kRoundsToZero<T>);
    const bool is_y = matches(entry.value, fingerprint, kRoundsToZero<T>);
    return {{is_x ? 1.0 : 0.0, is_y ? 1.0 : 0.0}};
  }
};

/// `gaps` comes with the point that the values do not hold. It leaves them in train mode.
template <typename T>
struct TakeGap : OnPoints<T, 0> {
  CACUTE_INLINE Terms<double, 0> finish(Index i, typename OnPoints<T, 0>::Entry entry) const {
    Wide<T> gap = entry.stored.gap;
    const unsigned fingerprint = take_gap(this->holds_average, entry.value, gap, kRoundsToZero<T>);
    this->values.write(i, entry.value);
    store(this->gaps.gaps, i, gap);
    this->gaps.write_fingerprint(i, fingerprint);
    return {};
  }
};

}  // namespace cacute::kernels

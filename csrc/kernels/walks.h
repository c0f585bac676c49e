#pragma once

// Operations on two arrays of different layouts: a tensor's own memory, and a buffer in which it is
// packed for matrix products. A walk visits a window of up to four dimensions in both.

#include "kernels/operations.h"

namespace cacute::kernels {

/// An offset, or a stride, in each of the two arrays.
struct Place {
  Index own, packed;
};

/// Divides a number below 2³¹ by a multiplication, since a GPU has no instruction that divides.
struct Divider {
  /// Returns the remainder, and leaves the quotient.
  CACUTE_INLINE Index take_from(unsigned& number) const {
    const auto quotient =
        static_cast<unsigned>(static_cast<unsigned long long>(number) * multiplier >> shift);
    const unsigned remainder = number - quotient * divisor;
    number = quotient;
    return remainder;
  }

  unsigned divisor, multiplier, shift;
};

struct Walk {
  CACUTE_INLINE Place at(Index i) const {
    // A walk of one line may be of any length.
    if (i < line) {
      return {first.own + i * strides[3].own, first.packed + i * strides[3].packed};
    }
    auto rest = static_cast<unsigned>(i);
    const Index d = sizes[2].take_from(rest);
    const Index c = sizes[1].take_from(rest);
    const Index b = sizes[0].take_from(rest);
    const Index a = rest;
    return {first.own + a * strides[0].own + b * strides[1].own + c * strides[2].own +
                d * strides[3].own,
            first.packed + a * strides[0].packed + b * strides[1].packed + c * strides[2].packed +
                d * strides[3].packed};
  }

  Place first;
  Place strides[4];
  /// The size of the last dimension, and those of all but the first.
  Index line;
  Divider sizes[3];
};

/// `Work` has `read` and `finish` for a `Place`.
template <typename Work>
struct Walking : Operation<0> {
  using Entry = typename Work::Entry;

  CACUTE_INLINE Entry read(Index i) const { return work.read(walk.at(i)); }
  CACUTE_INLINE Result finish(Index i, Entry entry) const {
    work.finish(walk.at(i), entry);
    return {};
  }

  Walk walk;
  Work work;
};

/// Copies into the buffer. With a walk whose two sides are swapped, it copies out of it.
template <typename G>
struct Pack {
  using Entry = Wide<G>;

  CACUTE_INLINE Entry read(Place at) const { return load(own, at.own); }
  CACUTE_INLINE void finish(Place at, Entry entry) const {
    store(packed, at.packed, scale * in_form(form, entry));
  }

  const G* own;
  Wide<G>* packed;
  Wide<G> scale;
  Form form;
};

/// Adds the buffer to a moving average.
template <typename W>
struct Blend {
  struct Entry {
    W average, term;
  };

  CACUTE_INLINE Entry read(Place at) const { return {load(own, at.own), load(packed, at.packed)}; }
  CACUTE_INLINE void finish(Place at, Entry entry) const {
    store(own, at.own, blend(scalars, entry.average, entry.term));
  }

  W* own;
  const W* packed;
  PackingScalars<W> scalars;
};

/// Adam's direction alone. The steps take the place of the gradient in the buffer.
template <typename W>
struct AdamSteps {
  struct Entry {
    W gradient;
    typename Moments<W>::Entry moments;
  };

  CACUTE_INLINE Entry read(Place at) const {
    return {load(packed, at.packed), moments.read(at.own)};
  }
  CACUTE_INLINE void finish(Place at, Entry entry) const {
    W mean = entry.moments.mean;
    W square = entry.moments.square;
    store(packed, at.packed,
          flushed_adam_step(moments.scalars, scalars, entry.gradient, mean, square));
    store(moments.means, at.own, mean);
    store(moments.squares, at.own, square);
  }

  W* packed;
  Moments<W> moments;
  PackingScalars<W> scalars;
};

/// The descent alone, by the steps in the buffer.
template <typename T, typename G, bool kAverages>
struct Descend {
  struct Entry {
    Wide<T> step, gradient;
    typename Descent<T, kAverages>::Entry descent;
  };

  CACUTE_INLINE Entry read(Place at) const {
    return {load(packed, at.packed), load(gradients, at.own), descent.read(at.own)};
  }
  CACUTE_INLINE void finish(Place at, Entry entry) const {
    descent.take(at.own, entry.descent, where_there_is_gradient(entry.step, entry.gradient));
  }

  const Wide<T>* packed;
  const G* gradients;
  Descent<T, kAverages> descent;
};

}  // namespace cacute::kernels

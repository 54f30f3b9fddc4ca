// Weighted quantiles, by bisection: a few vectorised passes, and no sorting.
#pragma once

#include "../simd.h"

namespace ddn::pooling {

// The least key such that those up to it weigh at least `target`. Both arrays are padded to whole
// vectors, the keys with copies of a real one and the weights with zeros.
template <class T>
T quantile(const T* keys, const T* weights, Index count, double target) {
  Vec<T> least = load(keys), most = least;
  for (Index i = 0; i < count; i += lanes<T>) {
    least = min(least, load(keys + i));
    most = max(most, load(keys + i));
  }
  T low = smallest(least), high = largest(most);
  while (low < high) {
    T pivot = low / 2 + high / 2;
    if (!(low <= pivot && pivot < high)) pivot = low;
    Vec<T> weight{}, below = splat(low), above = splat(high);
    for (Index i = 0; i < count; i += lanes<T>) {
      const Vec<T> key = load(keys + i);
      const Mask<T> within = key <= pivot;
      weight += select(within, load(weights + i), Vec<T>{});
      below = max(select(within, key, splat(low)), below);
      above = min(select(within, splat(high), key), above);
    }
    if (sum(weight) >= target) {
      high = largest(below);
    } else {
      low = smallest(above);
    }
  }
  return low;
}

}  // namespace ddn::pooling

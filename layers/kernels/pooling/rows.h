// Loops over a matrix whose rows are contiguous.
//
// `for_row(r)` gives the function to apply along row r, so that what is constant on a row stays in
// registers. It is called with a vector of entries and the column of the first. Past the end of a
// row the entries are zero.
#pragma once

#include "../simd.h"

namespace ddn::pooling {

template <class T>
struct Rows {
  const T* data;
  Index count, length, stride;

  // sums[r] = the sum along row r, where `add(sum, entries, column)` adds to a running sum.
  template <class ForRow>
  DDN_INLINE void sum_along(T* sums, ForRow for_row) const {
    Index r = 0;
    for (; r + 4 <= count; r += 4) {
      const T *a = data + r * stride, *b = a + stride, *c = b + stride, *d = c + stride;
      const auto add_a = for_row(r), add_b = for_row(r + 1);
      const auto add_c = for_row(r + 2), add_d = for_row(r + 3);
      Vec<T> sum_a{}, sum_b{}, sum_c{}, sum_d{};
      for_vectors<T>(length, [&](Index at, Index size) DDN_INLINE_LAMBDA {
        sum_a = add_a(sum_a, load(a + at, size), at);
        sum_b = add_b(sum_b, load(b + at, size), at);
        sum_c = add_c(sum_c, load(c + at, size), at);
        sum_d = add_d(sum_d, load(d + at, size), at);
      });
      store_sums(sums + r, sum_a, sum_b, sum_c, sum_d);
    }
    for (; r < count; ++r) {
      const T* row = data + r * stride;
      const auto add = for_row(r);
      Vec<T> total{};
      for_vectors<T>(length, [&](Index at, Index size) DDN_INLINE_LAMBDA {
        total = add(total, load(row + at, size), at);
      });
      sums[r] = sum(total);
    }
  }

  // The same down each column. `sums` has room for whole vectors.
  template <class ForRow>
  DDN_INLINE void sum_down(T* sums, ForRow for_row) const {
    const auto so_far = [sums](Index r, Index at)
                            DDN_INLINE_LAMBDA { return r == 0 ? Vec<T>{} : load(sums + at); };
    Index r = 0;
    for (; r + 4 <= count; r += 4) {
      const T *a = data + r * stride, *b = a + stride, *c = b + stride, *d = c + stride;
      const auto add_a = for_row(r), add_b = for_row(r + 1);
      const auto add_c = for_row(r + 2), add_d = for_row(r + 3);
      for_vectors<T>(length, [&](Index at, Index size) DDN_INLINE_LAMBDA {
        Vec<T> total = add_a(so_far(r, at), load(a + at, size), at);
        total = add_b(total, load(b + at, size), at);
        total = add_c(total, load(c + at, size), at);
        store(sums + at, add_d(total, load(d + at, size), at));
      });
    }
    for (; r < count; ++r) {
      const T* row = data + r * stride;
      const auto add = for_row(r);
      for_vectors<T>(length, [&](Index at, Index size) DDN_INLINE_LAMBDA {
        store(sums + at, add(so_far(r, at), load(row + at, size), at));
      });
    }
  }

  // Fills another matrix with `make(entries, column)`.
  template <class ForRow>
  DDN_INLINE void map(T* out, Index out_stride, ForRow for_row) const {
    for (Index r = 0; r < count; ++r, out += out_stride) {
      const T* row = data + r * stride;
      const auto make = for_row(r);
      if (length < lanes<T>) {
        store(out, make(load(row, length), 0), length);
        continue;
      }
      // Writing some entries twice is faster than writing part of a vector.
      const Index last = length - lanes<T>;
      for (Index at = 0; at < last; at += lanes<T>) store(out + at, make(load(row + at), at));
      store(out + last, make(load(row + last), last));
    }
  }
};

}  // namespace ddn::pooling

// Loops over a matrix whose rows are contiguous. One read of it can feed K sums.
//
// `of_row(r, k)` gives what is constant along row r, so that it stays in registers. Then
// `add(sum, entries, constant, k, column)` adds a vector of entries to the kth sum. Past the end of
// a row the entries are zero.
#pragma once

#include "../simd.h"

namespace ddn::pooling {

template <class T>
struct Rows {
  const T* data;
  Index count, length, stride;

  // sums[k][r] = the kth sum along row r.
  template <int K, class OfRow, class Add>
  DDN_INLINE void sum_along(T* const* sums, OfRow of_row, Add add) const {
    Index r = 0;
    for (; r + HEIGHT<K> <= count; r += HEIGHT<K>) along<K, HEIGHT<K>>(r, sums, of_row, add);
    for (; r < count; ++r) along<K, 1>(r, sums, of_row, add);
  }

  // The same down each column. `sums` have room for whole vectors.
  template <int K, class OfRow, class Add>
  DDN_INLINE void sum_down(T* const* sums, OfRow of_row, Add add) const {
    for (int k = 0; k < K; ++k) std::fill_n(sums[k], padded<T>(length), T(0));
    Index r = 0;
    for (; r + HEIGHT<K> <= count; r += HEIGHT<K>) down<K, HEIGHT<K>>(r, sums, of_row, add);
    for (; r < count; ++r) down<K, 1>(r, sums, of_row, add);
  }

  // Fills another matrix with `for_row(r)(entries, column)`.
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

 private:
  // As many rows at a time as the registers can serve.
  template <int K>
  static constexpr int HEIGHT = K <= 2 ? 4 : 2;

  // Calls `visit(entries, column)` with a vector from each of R rows.
  template <int R, class Visit>
  DDN_INLINE void for_columns(Index first, Visit visit) const {
    const T* top = data + first * stride;
    const Index step = stride;
    for_vectors<T>(length, [&](Index at, Index size) DDN_INLINE_LAMBDA {
      Vec<T> entries[R];
      DDN_UNROLL for (int r = 0; r < R; ++r) entries[r] = load(top + r * step + at, size);
      visit(entries, at);
    });
  }

  template <int K, int R, class OfRow, class Add>
  DDN_INLINE void along(Index first, T* const* sums, OfRow of_row, Add add) const {
    decltype(of_row(0, 0)) constants[K * R];
    Vec<T> totals[K * R] = {};
    DDN_UNROLL for (int i = 0; i < K * R; ++i) constants[i] = of_row(first + i % R, i / R);
    for_columns<R>(first, [&](const Vec<T>* entries, Index at) DDN_INLINE_LAMBDA {
      DDN_UNROLL for (int i = 0; i < K * R; ++i) {
        totals[i] = add(totals[i], entries[i % R], constants[i], i / R, at);
      }
    });
    T results[K * R];
    DDN_UNROLL for (int i = 0; i < K * R; ++i) {
      if constexpr (K * R % 4 != 0) {
        results[i] = sum(totals[i]);
      } else if (i % 4 == 0) {
        store_sums(results + i, totals[i], totals[i + 1], totals[i + 2], totals[i + 3]);
      }
    }
    DDN_UNROLL for (int k = 0; k < K; ++k) {
      std::memcpy(sums[k] + first, results + k * R, R * sizeof(T));
    }
  }

  template <int K, int R, class OfRow, class Add>
  DDN_INLINE void down(Index first, T* const* sums, OfRow of_row, Add add) const {
    decltype(of_row(0, 0)) constants[K * R];
    DDN_UNROLL for (int i = 0; i < K * R; ++i) constants[i] = of_row(first + i % R, i / R);
    for_columns<R>(first, [&](const Vec<T>* entries, Index at) DDN_INLINE_LAMBDA {
      DDN_UNROLL for (int k = 0; k < K; ++k) {
        Vec<T> total = load(sums[k] + at);
        DDN_UNROLL for (int r = 0; r < R; ++r) {
          total = add(total, entries[r], constants[k * R + r], k, at);
        }
        store(sums[k] + at, total);
      }
    });
  }
};

}  // namespace ddn::pooling

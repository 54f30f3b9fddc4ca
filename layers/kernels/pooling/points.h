// The ways in which a set's points are read, in either memory layout.
//
// Each forms the differences dᵢ = xᵢ − y first, so nothing cancels. Arrays over channels or points
// are padded to whole vectors, with zeros if they are read.
#pragma once

#include <array>

#include "rows.h"

namespace ddn::pooling {

// A range of points, which begins at a whole vector.
struct Span {
  Index begin, end;
};

template <class T>
struct Points {
  using V = Vec<T>;

  const T* data = nullptr;
  Index m = 0, n = 0;
  Index stride = 0;      // from one row to the next
  bool by_point = true;  // whether a row is a point, or else a channel

  template <int K>
  using Arrays = std::array<T*, K>;

  // qᵢ = ‖dᵢ‖², from each of K centres.
  template <int K>
  void measure(Span span, Arrays<K> y, Arrays<K> q) const {
    sum_channels<K>(span, y, y, q, [](int, V d, V) { return d * d; });
    for (T* each : q) pad_distances(span, each);
  }

  // tᵢ = wᵀdᵢ.
  void project(Span span, T* y, T* w, T* t) const {
    sum_channels<1>(span, {y}, {w}, {t}, [](int, V d, V wj) { return wj * d; });
    std::fill(t + span.end, t + padded<T>(span.end), T(0));
  }

  void measure_and_project(Span span, T* y, T* w, T* q, T* t) const {
    sum_channels<2>(span, {y, y}, {w, w}, {q, t},
                    [](int k, V d, V wj) { return (k ? wj : d) * d; });
    pad_distances(span, q);
    std::fill(t + span.end, t + padded<T>(span.end), T(0));
  }

  // total = Σ cᵢdᵢ.
  void combine(Span span, const T* y, T* c, T* total) const {
    sum_points<1>(span, y, {c}, {total}, [](V x, V yj) { return x - yj; });
  }

  // total = Σ cᵢxᵢ, for each of K sets of factors. It is precise enough for a start.
  template <int K>
  void mix(Span span, Arrays<K> c, Arrays<K> totals) const {
    sum_points<K>(span, totals[0], c, totals, [](V x, V) { return x; });
  }

  // outᵢ = scale · (kᵢw + cᵢdᵢ), where `out` has the layout of the points.
  void scatter(Span span, const T* y, const T* w, const T* k, const T* c, T scale, T* out,
               Index out_stride) const {
    k += span.begin;
    c += span.begin;
    if (by_point) {
      rows(span).map(out + span.begin * out_stride, out_stride, [=](Index i) {
        const V ki = splat(k[i]), ci = splat(c[i]);
        return [=](V x, Index j) { return scale * (ki * load(w + j) + ci * (x - load(y + j))); };
      });
    } else {
      rows(span).map(out + span.begin, out_stride, [=](Index j) {
        const V yj = splat(y[j]), wj = splat(w[j]);
        return [=](V x, Index i) { return scale * (load(k + i) * wj + load(c + i) * (x - yj)); };
      });
    }
  }

  void copy(Index i, T* point) const {
    for (Index j = 0; j < m; ++j) point[j] = data[by_point ? i * stride + j : j * stride + i];
  }

 private:
  struct Channel {
    V y, w;
  };

  // The kth sum for a point is that of `term(k, xⱼ − yⱼ, wⱼ)` over its channels.
  template <int K, class Term>
  DDN_INLINE void sum_channels(Span span, Arrays<K> y, Arrays<K> w, Arrays<K> sums,
                               Term term) const {
    for (T*& each : sums) each += span.begin;
    if (by_point) {
      rows(span).template sum_along<K>(
          sums.data(), [](Index, int) { return 0; },
          [=](V sum, V x, int, int k, Index j)
              DDN_INLINE_LAMBDA { return sum + term(k, x - load(y[k] + j), load(w[k] + j)); });
    } else {
      rows(span).template sum_down<K>(
          sums.data(), [=](Index j, int k) { return Channel{splat(y[k][j]), splat(w[k][j])}; },
          [=](V sum, V x, const Channel& channel, int k, Index)
              DDN_INLINE_LAMBDA { return sum + term(k, x - channel.y, channel.w); });
    }
  }

  // The kth sum for a channel is that of `cᵢ · term(xᵢ, y)` over the points.
  template <int K, class Term>
  DDN_INLINE void sum_points(Span span, const T* y, Arrays<K> c, Arrays<K> sums, Term term) const {
    for (T*& each : c) each += span.begin;
    if (by_point) {
      rows(span).template sum_down<K>(
          sums.data(), [=](Index i, int k) { return splat(c[k][i]); },
          [=](V sum, V x, V ci, int, Index j)
              DDN_INLINE_LAMBDA { return sum + ci * term(x, load(y + j)); });
    } else {
      for (T* each : sums) store(each + padded<T>(m) - lanes<T>, V{});
      rows(span).template sum_along<K>(
          sums.data(), [=](Index j, int) { return splat(y[j]); },
          [=](V sum, V x, V yj, int k, Index i)
              DDN_INLINE_LAMBDA { return sum + load(c[k] + i) * term(x, yj); });
    }
  }

  // With the last point's distance in it, the padding is never the nearest or the farthest.
  static void pad_distances(Span span, T* q) {
    std::fill(q + span.end, q + padded<T>(span.end), T(q[span.end - 1]));
  }

  Rows<T> rows(Span span) const {
    const Index count = span.end - span.begin;
    if (by_point) return {data + span.begin * stride, count, m, stride};
    return {data + span.begin, m, count, stride};
  }
};

}  // namespace ddn::pooling

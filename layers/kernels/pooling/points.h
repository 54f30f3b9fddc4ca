// The four ways in which a set's points are read, in either memory layout.
//
// Each forms the differences dᵢ = xᵢ − y first, so nothing cancels. Arrays over channels or points
// are padded to whole vectors, with zeros if they are read.
#pragma once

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

  // qᵢ = ‖dᵢ‖².
  void measure(Span span, const T* y, T* q) const {
    if (by_point) {
      rows(span).sum_along(q + span.begin, [=](Index) {
        return [=](V sum, V x, Index j) { return add_square(sum, x - load(y + j)); };
      });
    } else {
      rows(span).sum_down(q + span.begin, [=](Index j) {
        return [yj = splat(y[j])](V sum, V x, Index) { return add_square(sum, x - yj); };
      });
    }
    // With the last point's distance in it, the padding is never the nearest or the farthest.
    for (Index i = span.end; i < padded<T>(span.end); ++i) q[i] = q[span.end - 1];
  }

  // tᵢ = wᵀdᵢ.
  void project(Span span, const T* y, const T* w, T* t) const {
    if (by_point) {
      rows(span).sum_along(t + span.begin, [=](Index) {
        return [=](V sum, V x, Index j) { return sum + load(w + j) * (x - load(y + j)); };
      });
    } else {
      rows(span).sum_down(t + span.begin, [=](Index j) {
        const V yj = splat(y[j]), wj = splat(w[j]);
        return [=](V sum, V x, Index) { return sum + wj * (x - yj); };
      });
    }
    for (Index i = span.end; i < padded<T>(span.end); ++i) t[i] = 0;
  }

  // total = Σ cᵢdᵢ.
  void combine(Span span, const T* y, const T* c, T* total) const {
    c += span.begin;
    if (by_point) {
      rows(span).sum_down(total, [=](Index i) {
        return [y, ci = splat(c[i])](V sum, V x, Index j) { return sum + ci * (x - load(y + j)); };
      });
    } else {
      store(total + padded<T>(m) - lanes<T>, V{});
      rows(span).sum_along(total, [=](Index j) {
        return [c, yj = splat(y[j])](V sum, V x, Index i) { return sum + load(c + i) * (x - yj); };
      });
    }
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
  static DDN_INLINE V add_square(V sum, V d) { return sum + d * d; }

  Rows<T> rows(Span span) const {
    const Index count = span.end - span.begin;
    if (by_point) return {data + span.begin * stride, count, m, stride};
    return {data + span.begin, m, count, stride};
  }
};

}  // namespace ddn::pooling

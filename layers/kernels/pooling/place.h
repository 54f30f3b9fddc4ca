// A candidate for the centre, and what the points look like from it.
//
// Curvatures are those of H / Σ pᵢκ₁ᵢ, so 1 for a plain mean.
#pragma once

#include "set.h"

namespace ddn::pooling {

template <class T>
struct Place {
  Scratch<T> y;
  Scratch<T> step;  // to the reweighted mean
  Scratch<T> q;     // the squared distances
  Tally<T> tally;
  double length = 0;  // of the step

  void fit(const Set<T>& set) {
    make_room(y, set.m());
    make_room(step, set.m());
    make_room(q, set.n());
  }

  // The mean distance to the points, weighted by influence. An overflow anywhere spoils it.
  double radius() const { return tally.extent / tally.total; }

  // The curvature if all the bending were in one direction, as it is in one dimension.
  double least_curvature() const { return 1 + tally.bending / tally.total; }

  // The length below which a step means nothing.
  double rounding() const { return 2 * epsilon<T> * (norm(y) + radius()); }

  DDN_INLINE Kappas<T> kappas(const Set<T>& set, Index i) const {
    return set.penalty.kappas(load(&q[i]), tally.nearest);
  }
};

// Works out everything about `count` places from their y.
template <class T>
void survey(Set<T>& set, Place<T>* places, int count = 1) {
  T* steps[Set<T>::MOST_SUMS] = {};
  Tally<T> tallies[Set<T>::MOST_SUMS];
  for (int k = 0; k < count; ++k) steps[k] = places[k].step.data();
  set.sweep(count, steps, tallies, [&](int k, Span span, T* sum) {
    Place<T>& at = places[k];
    set.points.measure(span, at.y.data(), at.q.data());
    const auto tally =
        set.weigh(span, at.q.data(), [](Index, Vec<T> pull, Vec<T>) { return pull; });
    set.points.combine(span, at.y.data(), set.factors.data(), sum);
    return tally;
  });
  for (int k = 0; k < count; ++k) {
    Place<T>& at = places[k];
    at.tally = tallies[k];
    rescale(at.step, 1 / at.tally.total, at.step);
    at.length = norm(at.step);
  }
}

template <class T>
void move_to_mean(Set<T>& set, Place<T>& at) {
  std::fill(at.y.begin(), at.y.end(), T(0));
  T* total = at.step.data();
  Tally<T> unused;
  set.sweep(1, &total, &unused, [&](int, Span span, T* sum) {
    set.points.combine(span, at.y.data(), set.weights.data(), sum);
    return Tally<T>{};
  });
  rescale(at.y, 1 / set.mass, at.step);
}

}  // namespace ddn::pooling

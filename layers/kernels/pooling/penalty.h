// The five penalties, as functions of the squared distance q = α²s.
#pragma once

#include "../elementary.h"

namespace ddn::pooling {

// In the order of `PENALTIES` in pooling/penalties.py.
enum class Kind { quadratic, pseudo_huber, huber, welsch, truncated_quadratic };

template <class T>
struct Kappas {
  Vec<T> first;  // κ₁, up to a factor for the whole set
  Vec<T> ratio;  // κ₂ / κ₁
};

template <class T>
struct Penalty {
  using V = Vec<T>;

  Penalty() = default;
  Penalty(Kind kind, double alpha)
      : kind(kind),
        alpha(alpha),
        square_(in_range(alpha * alpha)),
        root_(std::sqrt(square_)),
        inverse_(1 / square_) {}

  bool convex() const { return kind <= Kind::huber; }
  bool bends() const { return kind != Kind::quadratic && kind != Kind::truncated_quadratic; }

  // A non-convex κ₁ is relative to that of the `nearest` point, so that some point always pulls.
  DDN_INLINE Kappas<T> kappas(V q, T nearest) const {
    const V one = splat(T(1));
    switch (kind) {
      case Kind::pseudo_huber: {
        const V inverse = one / (one + q * inverse_);
        return {sqrt(inverse), inverse * -inverse_};
      }
      case Kind::huber: {
        const V inverse = one / q;
        const Mask<T> beyond = q > square_;
        return {select(beyond, root_ * sqrt(inverse), one), select(beyond, -inverse, V{})};
      }
      case Kind::welsch:
        return {bell(q - nearest), splat(-inverse_)};
      case Kind::truncated_quadratic:
        return {select(q <= std::max(nearest, square_), one, V{}), V{}};
      default:
        return {one, V{}};
    }
  }

  // What turns κ₁ relative to a point at q into κ₁ relative to the `nearest`.
  double fade(T q, T nearest) const {
    return convex() || q == nearest ? 1 : lane(kappas(splat(q), nearest).first, 0);
  }

  // 1 − φ(q) / φ(∞), for the penalties that are not convex.
  DDN_INLINE V closeness(V q) const {
    return kind == Kind::welsch ? bell(q) : max(T(1) - q * inverse_, V{});
  }

  Kind kind = Kind::quadratic;
  double alpha = 1;

 private:
  static T in_range(double square) {
    return T(std::min<double>(square, std::numeric_limits<T>::max()));
  }

  DDN_INLINE V bell(V q) const { return exp2(q * inverse_ * T(-LOG2_E / 2)); }

  T square_ = 1, root_ = 1, inverse_ = 1;
};

}  // namespace ddn::pooling

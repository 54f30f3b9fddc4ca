// Exponentials and logarithms of vectors, to within a few roundings. NaN stays NaN.
#pragma once

#include "simd.h"

namespace ddn {

constexpr double LN_2 = 0.6931471805599453, LOG2_E = 1.4426950408889634;

template <class T>
struct Format {
  using Word = std::conditional_t<is_float<T>, std::uint32_t, std::uint64_t>;
  static constexpr int fraction_bits = std::numeric_limits<T>::digits - 1;
  static constexpr int bias = std::numeric_limits<T>::max_exponent - 1;
  static constexpr T whole = T(Word(1) << fraction_bits);  // from here up, the last bit is worth 1
};

// The terms of Taylor's series for 2^x from the kth on, divided by x^k. They are taken in pairs,
// which halves the chain of operations that must wait for one another.
template <int k, int degree, class V>
DDN_INLINE V exp2_series(V x, double coefficient = 1) {
  using T = Scalar<V>;
  if constexpr (k == degree) {
    return splat(T(coefficient));
  } else {
    const double next = coefficient * LN_2 / (k + 1);
    const V rest = exp2_series<k + 2, degree>(x, next * LN_2 / (k + 2));
    return (T(coefficient) + T(next) * x) + (x * x) * rest;
  }
}

// 1/k + x/(k + 2) + x²/(k + 4) and so on.
template <int k, int last, class V>
DDN_INLINE V atanh_series(V x) {
  using T = Scalar<V>;
  if constexpr (k == last) {
    return splat(T(1.0 / k));
  } else {
    return T(1.0 / k) + x * atanh_series<k + 2, last>(x);
  }
}

// 2^x. It is exactly zero below the normal numbers. `exp2<float>` of doubles has their range and a
// float's precision.
template <class Precision = double, class V>
DDN_INLINE V exp2(V x) {
  using T = Scalar<V>;
  using F = Format<T>;
  x = min(splat(T(F::bias + 1)), max(splat(T(-F::bias)), x));
  // Adding this rounds x, and leaves it in the low bits as a biased exponent.
  constexpr T shift = F::whole + F::bias;
  const V shifted = x + shift;
  const V power = bit_cast<V>(bit_cast<Vec<typename F::Word>>(shifted) << F::fraction_bits);
  return power * exp2_series < 0,
         is_float<T> || is_float<Precision> ? 6 : 12 > (x - (shifted - shift));
}

template <class V>
DDN_INLINE V exp(V x) {
  return exp2(x * Scalar<V>(LOG2_E));
}

// The natural logarithm of x ≥ 0. It is −∞ below the normal numbers.
template <class V>
DDN_INLINE V log(V x) {
  using T = Scalar<V>;
  using F = Format<T>;
  using Word = typename F::Word;
  // Write x as 2^e · f, with f within √2 of 1.
  const Word one = bit_cast<Word>(T(1)), lowest = bit_cast<Word>(T(0.7071067811865476));
  const Vec<Word> word = bit_cast<Vec<Word>>(x);
  const Vec<Word> biased = (word + (one - lowest)) >> F::fraction_bits;
  const V f = bit_cast<V>(word - (biased << F::fraction_bits) + one);
  const V e = bit_cast<V>(biased | bit_cast<Word>(F::whole)) - (F::whole + F::bias);
  const V t = (f - T(1)) / (f + T(1));
  const V result = e * T(LN_2) + (t + t) * atanh_series<1, is_float<T> ? 9 : 19>(t * t);
  const V special = select(x < T(1), splat(-infinity<T>), x);
  return select((x >= std::numeric_limits<T>::min()) & (x < infinity<T>), result, special);
}

// For code that is written once for numbers and for vectors.
inline double exp(double x) { return std::exp(x); }
inline double log(double x) { return std::log(x); }

}  // namespace ddn

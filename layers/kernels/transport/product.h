// Products with a dense matrix and then with its transpose, in one read of it.
#pragma once

#include "rows.h"

namespace ddn {

template <class T>
class Product {
 public:
  Product(const Team& team, const Rows<T>& rows)
      : team_(team),
        rows_(rows),
        x_(rows.width, 0),
        recent_(rows.chunks.count(), rows.n),
        sums_(rows.chunks.count(), rows.n) {}

  // Returns Kᵀu, where uᵢ = weigh(i, (Kx)ᵢ). The result lasts until the next call.
  template <class Weigh>
  double* operator()(const Matrix<T>& kernel, const double* x, Weigh weigh) {
    for (Index j = 0; j < rows_.width; j += lanes<T>) {
      store(&x_[j], narrow<T>([&](Index part) { return load(x + j + part * lanes<double>); }));
    }
    team_.for_chunks(rows_.chunks, [&](Index chunk, Index begin, Index end) {
      sums_.clear(chunk);
      for (Index first = begin; first < end; first += RUN) {
        const Index last = std::min(first + RUN, end);
        for (Index i = first; i < last; i += 4) add_rows(kernel, i, last, weigh, recent_[chunk]);
        bank(recent_[chunk], sums_[chunk], rows_.width);
      }
    });
    return sums_.total();
  }

  // Whether strong links join all the columns of the plan diag(u) K diag(v), whose rows sum to p
  // and columns to q. If not, the marginals can be met while the potentials are still far off.
  bool is_well_linked(const Matrix<T>& kernel, const double* u, const double* v, const double* p,
                      const double* q) {
    constexpr double STRONG = 1e-2;  // of what a plan without costs would send
    const Index n = rows_.n;
    const double total = std::accumulate(q, q + n, 0.0);
    Scratch<double> reached(rows_.width, 0);
    const Index heaviest = std::max_element(q, q + n) - q;
    reached[heaviest] = v[heaviest];
    for (double sent = q[heaviest];; team_.poll()) {
      const double* received = (*this)(kernel, reached.data(), [&](Index i, double dot) {
        return p[i] > 0 ? dot * u[i] * u[i] / p[i] : 0;
      });
      const double needed = STRONG * sent / total;
      Index joined = 0, missing = 0;
      for (Index j = 0; j < n; ++j) {
        if (reached[j] > 0 || q[j] == 0) continue;
        if (received[j] * v[j] >= needed * q[j]) {
          reached[j] = v[j], sent += q[j], ++joined;
        } else {
          ++missing;
        }
      }
      if (!missing || !joined) return !missing;
    }
  }

  // Moves a short sum in `T` into a long one in doubles, so that rounding cannot build up.
  static void bank(T* recent, double* sums, Index width) {
    for (Index j = 0; j < width; j += lanes<T>) {
      for (Index part = 0; part < parts<T>; ++part) {
        double* to = sums + j + part * lanes<double>;
        store(to, load(to) + widen(load(recent + j), part));
      }
      store(recent + j, Vec<T>{});
    }
  }

  static constexpr Index RUN = 64;  // the most terms that are summed in `T`

 private:
  // Four rows are used twice while they are in the nearest cache.
  template <class Weigh>
  DDN_INLINE void add_rows(const Matrix<T>& kernel, Index i, Index end, Weigh weigh, T* sums) {
    const auto row = [&](Index k) { return &kernel(std::min(i + k, end - 1), 0); };
    const T *k0 = row(0), *k1 = row(1), *k2 = row(2), *k3 = row(3), *x = x_.data();
    const Index n = rows_.n;
    double dots[4] = {};
    for (Index first = 0; first < n; first += RUN * lanes<T>) {
      Vec<T> d0{}, d1{}, d2{}, d3{};
      const Index size = std::min(n - first, RUN * lanes<T>);
      for_vectors<T>(size, [&](Index offset, Index count) DDN_INLINE_LAMBDA {
        const Index j = first + offset;
        const Vec<T> v = load(x + j);
        d0 += load(k0 + j, count) * v, d1 += load(k1 + j, count) * v;
        d2 += load(k2 + j, count) * v, d3 += load(k3 + j, count) * v;
      });
      dots[0] += sum(d0), dots[1] += sum(d1), dots[2] += sum(d2), dots[3] += sum(d3);
    }
    const auto weight = [&](Index k) { return i + k < end ? T(weigh(i + k, dots[k])) : T(0); };
    const T u0 = weight(0), u1 = weight(1), u2 = weight(2), u3 = weight(3);
    for_vectors<T>(n, [&](Index j, Index count) DDN_INLINE_LAMBDA {
      const Vec<T> half = u0 * load(k0 + j, count) + u1 * load(k1 + j, count);
      store(sums + j,
            load(sums + j) + half + (u2 * load(k2 + j, count) + u3 * load(k3 + j, count)));
    });
  }

  const Team& team_;
  const Rows<T>& rows_;
  Scratch<T> x_;
  PerChunk<T> recent_;
  PerChunk<double> sums_;
};

// Whether masses are even enough, and near enough to one, for a plan in float32.
inline bool are_moderate(const double* masses, const double* potentials, Index count) {
  constexpr double LEAST = 1e-10;
  const double total = std::accumulate(masses, masses + count, 0.0);
  for (Index k = 0; k < count; ++k) {
    if (potentials[k] > NEVER && !(masses[k] >= LEAST * total)) return false;
  }
  return total >= LEAST && total <= 1 / LEAST;
}

}  // namespace ddn

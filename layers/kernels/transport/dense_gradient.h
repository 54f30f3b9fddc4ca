// The backward pass for well-conditioned plans: conjugate gradients on the dense plan, in the
// cost's precision.
#pragma once

#include "conjugate_gradients.h"
#include "product.h"

namespace ddn {

template <class T>
class DenseGradient {
 public:
  DenseGradient(const Team& team, Rows<T>& rows, const Backward<T>& batch)
      : team_(team),
        rows_(rows),
        batch_(batch),
        product_(team, rows),
        cg_(team, rows.width),
        spare_(rows.chunks.count(), rows.n),
        weighted_(rows.chunks.count(), rows.n),
        recent_q_(rows.chunks.count(), rows.n),
        recent_rhs_(rows.chunks.count(), rows.n),
        q_(rows.chunks.count(), rows.n),
        rhs_(rows.chunks.count(), rows.n),
        p_(rows.m),
        g_(rows.m),
        mu_(rows.width) {}

  // Returns false if the plan is not well-conditioned after all.
  bool solve(Index sample) {
    const Index m = rows_.m, n = rows_.n;
    const Softness<double> softness = batch_.softness(sample);
    const double *a = &batch_.potentials(sample), *b = a + m, tau = softness.tau();
    const Matrix<T> plan(batch_.d_cost, sample);  // until the gradient replaces it
    rows_.aim({batch_.cost, sample}, batch_.gamma(sample), b);
    team_.for_chunks(rows_.chunks, [&](Index chunk, Index begin, Index end) {
      eliminate_rows(sample, tau, chunk, begin, end);
    });
    double *q = q_.total(), *rhs = rhs_.total();
    if (batch_.kind(sample) == UNJUDGED) {
      const Scratch<double> ones(std::max(m, n), 1);
      if (!are_moderate(p_.data(), a, m) || !are_moderate(q, b, n)) return false;
      if (!product_.is_well_linked(plan, ones.data(), ones.data(), p_.data(), q)) return false;
    }

    // The constant part of μ is known, and rounding along it would mislead the iteration.
    const double total = std::accumulate(q, q + n, 0.0), stiffness = softness.stiffness();
    const double excess = std::accumulate(rhs, rhs + n, 0.0) / total;
    for (Index j = 0; j < n; ++j) rhs[j] -= excess * q[j];
    const double g_total = std::accumulate(g_.begin(), g_.end(), 0.0);
    const double constant = stiffness > 0 ? softness.kappa() * g_total / (stiffness * total) : 0;

    const auto apply = [&](const double* x, double* y) {
      const double* back =
          product_(plan, x, [&](Index i, double dot) { return p_[i] > 0 ? tau * dot / p_[i] : 0; });
      for (Index j = 0; j < rows_.width; j += lanes<double>) {
        store(y + j, (1 + softness.columns) * load(q + j) * load(x + j) - load(back + j));
      }
    };
    const auto precondition = [&](const double* r, double* z) {
      Wide drift{};
      for (Index j = 0; j < rows_.width; j += lanes<double>) drift += load(r + j);
      const double mean = sum(drift) / total;
      for (Index j = 0; j < rows_.width; j += lanes<double>) {
        store(z + j, select(load(q + j) > 0.0, load(r + j) / load(q + j) - mean, Wide{}));
      }
    };
    // The masses' gradients are differences of multipliers, and so need more of their digits.
    const double tol = Backward<T>::TOLERANCE / (batch_.masses ? 20 : 1);
    if (!cg_.solve(rhs, mu_.data(), tol, n + 20, apply, precondition)) return false;
    for (Index j = 0; j < n; ++j) batch_.multipliers(sample, m + j) = mu_[j] += constant;

    const Scratch<T> mu(mu_.begin(), mu_.end());
    team_.for_chunks(rows_.chunks, [&](Index chunk, Index begin, Index end) {
      for (Index i = begin; i < end; ++i) substitute(sample, tau, mu.data(), chunk, i);
    });
    return true;
  }

 private:
  // Row i of G, given that of the plan. It is zero where the plan is constant.
  const T* weighted(Index sample, Index chunk, Index i, const T* plan) {
    T* g = weighted_[chunk];
    const T* incoming = Matrix<const T>(batch_.incoming, sample).row(i, g);
    const T* cost = Matrix<const T>(batch_.cost, sample).row(i, spare_[chunk]);
    const double *a = &batch_.potentials(sample, i), *b = &batch_.potentials(sample, rows_.m);
    if (*a == NEVER) return weighted_.clear(chunk), g;
    const bool logarithm = batch_.logarithm;
    for_vectors<T>(rows_.n, [&](Index j, Index count) DDN_INLINE_LAMBDA {
      const Vec<T> p = load(plan + j, count, T(1)), v = load(incoming + j, count);
      fetch_ahead(incoming + j);
      Vec<T> value = logarithm ? v : v * p;
      if (any(p == T(0))) {
        const Vec<T> column = narrow<T>([&](Index part) {
          const Index offset = part * lanes<double>;
          return offset < count ? load(b + j + offset, count - offset) : Wide{};
        });
        const Mask<T> real = column > -infinity<T>, allowed = load(cost + j, count) < infinity<T>;
        value = select(real & allowed, value, Vec<T>{});
      }
      store(g + j, value);
    });
    return g;
  }

  void eliminate_rows(Index sample, double tau, Index chunk, Index begin, Index end) {
    q_.clear(chunk), rhs_.clear(chunk);
    T *q = recent_q_[chunk], *rhs = recent_rhs_[chunk];
    for (Index i = begin; i < end; ++i) {
      T* plan = &batch_.d_cost(sample, i);
      rows_.render(chunk, i, batch_.potentials(sample, i), false, plan);
      const T* g = weighted(sample, chunk, i, plan);
      Vec<T> masses{}, sums{};
      for_vectors<T>(rows_.n, [&](Index j, Index count) DDN_INLINE_LAMBDA {
        masses += load(plan + j, count), sums += load(g + j);
      });
      p_[i] = sum(masses), g_[i] = sum(sums);
      const T lambda = p_[i] > 0 ? T(tau * g_[i] / p_[i]) : 0;
      for_vectors<T>(rows_.n, [&](Index j, Index count) DDN_INLINE_LAMBDA {
        const Vec<T> p = load(plan + j, count);
        store(q + j, load(q + j) + p);
        store(rhs + j, load(rhs + j) + (load(g + j) - lambda * p));
      });
      if ((i + 1 - begin) % Product<T>::RUN == 0 || i + 1 == end) {
        Product<T>::bank(q, q_[chunk], rows_.width);
        Product<T>::bank(rhs, rhs_[chunk], rows_.width);
      }
    }
  }

  // Replaces row i of the plan by −γW.
  void substitute(Index sample, double tau, const T* mu, Index chunk, Index i) {
    T* plan = &batch_.d_cost(sample, i);
    const T* g = weighted(sample, chunk, i, plan);
    Vec<T> dot{};
    for_vectors<T>(rows_.n, [&](Index j, Index count)
                                DDN_INLINE_LAMBDA { dot += load(plan + j, count) * load(mu + j); });
    const T lambda = p_[i] > 0 ? T(tau * (g_[i] - sum(dot)) / p_[i]) : 0;
    const T gamma = T(batch_.gamma(sample));
    batch_.multipliers(sample, i) = lambda;
    for_vectors<T>(rows_.n, [&](Index j, Index count) DDN_INLINE_LAMBDA {
      store(plan + j, gamma * (load(plan + j, count) * (lambda + load(mu + j)) - load(g + j)),
            count);
    });
  }

  const Team& team_;
  Rows<T>& rows_;
  const Backward<T>& batch_;
  Product<T> product_;
  ConjugateGradients cg_;
  PerChunk<T> spare_, weighted_, recent_q_, recent_rhs_;
  PerChunk<double> q_, rhs_;
  Scratch<double> p_, g_, mu_;
};

}  // namespace ddn

// The solver for well-conditioned plans: Sinkhorn iterations on P = diag(u) K diag(v), accelerated.
//
// K is held in the cost's precision, in the memory that will hold the result.
#pragma once

#include "anderson.h"
#include "product.h"

namespace ddn {

// One sample, with the masses that `Forward::pose` gave. `c` is padded with zeros.
template <class T>
struct Sample {
  Matrix<const T> cost;
  double gamma;
  Softness<double> softness;
  const double *r, *c, *log_c;
  Matrix<T> out;

  Sample at_sharpness(double share) const {
    return {cost, gamma * share, {softness.rows / share, softness.columns / share}, r, c, log_c,
            out};
  }
};

template <class T>
class Sinkhorn {
 public:
  Sinkhorn(const Team& team, Rows<T>& rows)
      : team_(team),
        rows_(rows),
        product_(team, rows),
        anderson_(rows.width),
        top_(rows.m),
        u_(rows.m),
        p_(rows.m),
        y_(rows.width),
        v_(rows.width),
        q_(rows.width),
        change_(rows.width),
        scale_(rows.width) {}

  // Improves `b` until the error is within `tol`, the iterations run out, or Newton's method would
  // be faster. Returns whether the error is within `tol`. Adds the iterations to `iterations`.
  bool run(const Sample<T>& sample, double* b, double tol, double max_iter, double& iterations) {
    const Index n = rows_.n, patience = std::clamp<Index>(n / 8, 8, 30);
    for (Index j = 0; j < rows_.width; ++j) scale_[j] = std::sqrt(sample.c[j]);
    build(sample, b);
    double milestone = infinity<double>;
    for (Index idle = 0;; team_.poll()) {
      const double lag = iterate(sample, b);
      if (!std::isfinite(lag)) return false;
      // Each fourfold fall in the error buys more iterations.
      if (lag < milestone) milestone = lag / 4, idle = 0;
      const bool met = lag <= tol;
      if (++iterations >= max_iter || met || ++idle > patience) {
        absorb(b);
        return met;
      }
      anderson_.advance(y_.data(), change_.data(), scale_.data());
      if (magnitude(y_) > MAX_DRIFT) absorb(b), build(sample, b);
    }
  }

  // Exactly `count` iterations, with no acceleration. Returns false if K's range was too small for
  // one.
  bool run_plain(const Sample<T>& sample, double* b, double count) {
    build(sample, b);
    for (;; team_.poll()) {
      if (std::isnan(iterate(sample, b)) || !(magnitude(change_) < MAX_JUMP)) return false;
      for (Index j = 0; j < rows_.n; ++j) y_[j] += change_[j];
      if (--count <= 0) break;
      if (magnitude(y_) > MAX_DRIFT) absorb(b), build(sample, b);
    }
    absorb(b);
    for (Index j = 0; j < rows_.n; ++j) v_[j] = exp(y_[j]), q_[j] = sample.c[j];
    product_(sample.out, v_.data(), [&](Index i, double dot) { return p_[i] = u_[i] * dot, 0.0; });
    error = 0;
    for (Index i = 0; i < rows_.m; ++i) error += abs(p_[i] - sample.r[i]);
    error /= std::accumulate(sample.r, sample.r + rows_.m, 0.0);
    return true;
  }

  // After `run`: the rows' potentials, and whether the cost's precision was enough.
  bool finish(const Sample<T>& sample, double* a, const double* b) {
    for_vectors<double>(rows_.m, [&](Index i, Index count) {
      const Wide u = load(&u_[i], count);
      store(a + i, select(u > 0.0, log(u) - load(&top_[i], count), splat(NEVER)), count);
    });
    for (Index i = 0; i < rows_.m; ++i) {
      if (sample.r[i] > 0 && a[i] == NEVER) return false;
    }
    return are_moderate(p_.data(), a, rows_.m) && are_moderate(q_.data(), b, rows_.n);
  }

  bool is_well_linked(const Sample<T>& sample) {
    return product_.is_well_linked(sample.out, u_.data(), v_.data(), p_.data(), q_.data());
  }

  void write_plan(const Matrix<T>& out) {
    const Scratch<T> v(v_.begin(), v_.end());
    team_.for_chunks(rows_.chunks, [&](Index, Index begin, Index end) {
      for (Index i = begin; i < end; ++i) {
        T *row = &out(i, 0), u = T(u_[i]);
        for_vectors<T>(rows_.n, [&](Index j, Index count) DDN_INLINE_LAMBDA {
          store(row + j, load(row + j, count) * load(&v[j]) * u, count);
        });
      }
    });
  }

  double error = 0;
  std::atomic<bool> valid{true};  // cleared by a cost that Python must look at

 private:
  static constexpr double MAX_DRIFT = 12;    // of log v, beyond which K may have lost entries
  static constexpr double LIGHT_ERROR = 30;  // allowed in any one column, in units of the tolerance
  static constexpr double MAX_JUMP =
      is_float<T> ? 40 : 65;  // in one iteration, for the same reason

  static double magnitude(const Scratch<double>& values) {
    Wide most{};
    for (std::size_t j = 0; j < values.size(); j += lanes<double>)
      most = max(abs(load(&values[j])), most);
    return largest(most);
  }

  void build(const Sample<T>& sample, const double* b) {
    std::fill(y_.begin(), y_.end(), 0.0), anderson_.forget();
    rows_.aim(sample.cost, sample.gamma, b);
    team_.for_chunks(rows_.chunks, [&](Index chunk, Index begin, Index end) {
      const double* exponents = rows_.values(chunk);
      for (Index i = begin; i < end; ++i) {
        T* row = &sample.out(i, 0);
        const double top = sample.r[i] > 0 ? rows_.exponents(chunk, i) : NEVER;
        top_[i] = top * LN_2;
        if (sample.r[i] > 0 && !rows_.is_valid(chunk, i)) valid = false;
        if (!Forward<T>::in_range(top_[i], sample.softness.rows)) valid = false;
        if (!std::isfinite(top)) {
          std::fill_n(row, rows_.n, T(0));
          continue;
        }
        for_vectors<T>(rows_.n, [&](Index j, Index count) DDN_INLINE_LAMBDA {
          const auto part = [&](Index k) { return load(exponents + j + k * lanes<double>) - top; };
          fetch_ahead(row + j);
          store(row + j, exp2(narrow<T>(part)), count);
        });
      }
    });
  }

  void absorb(double* b) {
    for (Index j = 0; j < rows_.n; ++j) b[j] += y_[j];
  }

  // Fits the rows, and finds the change in y = log v that would fit the columns. Returns the
  // error, or more if a light column lags.
  double iterate(const Sample<T>& sample, const double* b) {
    if (!valid) return NAN;
    const double kappa = sample.softness.kappa(), sigma = sample.softness.columns;
    for (Index j = 0; j < rows_.width; j += lanes<double>) store(&v_[j], exp(load(&y_[j])));
    const double* sums = product_(sample.out, v_.data(), [&](Index i, double dot) {
      if (dot == 0) return u_[i] = p_[i] = 0;
      p_[i] = kappa > 0 ? sample.r[i] * exp(kappa * (top_[i] + log(dot))) : sample.r[i];
      return u_[i] = p_[i] / dot;
    });

    Wide errors{}, lags{}, held{}, wanted{};
    for (Index j = 0; j < rows_.width; j += lanes<double>) {
      const Wide q = load(sums + j) * load(&v_[j]);
      Wide target = load(sample.c + j);
      const Mask<double> real = target > 0.0;
      if (sigma > 0) {
        const Wide beta = load(b + j) + load(&y_[j]) - load(sample.log_c + j);
        target = select(real, target * exp(-sigma * beta), Wide{});
      }
      const Wide change = select(real, log(target / max(q, target * 1e-30)), Wide{});
      store(&q_[j], q), store(&change_[j], change);
      errors += abs(q - target), lags = max(lags, abs(change)), held += q, wanted += target;
    }
    if (sample.softness.stiffness() > 0) {
      // Plain iterations crawl along the constant, where the best move is known.
      const double gap = log(sum(wanted) / sum(held));
      const double shift = abs(gap) > 10 * std::numeric_limits<T>::epsilon() ? gap : 0;
      for (Index j = 0; j < rows_.n; ++j) {
        if (sample.c[j] == 0) continue;
        change_[j] = (change_[j] - gap) / (1 + sigma) + shift / sample.softness.stiffness();
      }
    }
    error = sum(errors) / sum(held);
    return max(largest(lags) / LIGHT_ERROR, error);
  }

  const Team& team_;
  Rows<T>& rows_;
  Product<T> product_;
  Anderson anderson_;
  Scratch<double> top_, u_, p_, y_, v_, q_, change_, scale_;
};

}  // namespace ddn

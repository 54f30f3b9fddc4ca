// Newton's method on the column potentials, while γ is raised in stages.
//
// With the rows fitted, the dual is a concave function of b. Its gradient is what the columns
// lack, and its Hessian is minus a Laplacian, in which two columns are linked by the rows that they
// share. A `System` holds that Laplacian. Its `Real` is a number, or a vector with one sample in
// each lane, so choices are made with `select`.
#pragma once

#include "problem.h"

namespace ddn {

// The columns' sums in two parts, so that flows far below a mass's rounding error still count:
// each row goes `whole` to its heaviest column, and `net` is what then moves between columns.
template <class Real>
struct ColumnSums {
  const Real *whole, *net;
};

// A move of b by `length · (step + mean)`, where `growth` is exp(length · step).
template <class Real>
struct Move {
  const Real *step, *growth;
  Real mean, length;
};

template <class System>
class Newton {
 public:
  using Real = typename System::Real;
  using Flag = decltype(Real{} < Real{});

  Newton(const Team& team, System& system, Index m, Index n)
      : c(size(n), ZERO),
        log_c(size(n), ZERO),
        b(size(n), ZERO),
        fine(size(n), ZERO),
        team_(team),
        system_(system),
        n_(n),
        rounding_(1.2e-16 * max(16.0, double(m) / double(n))),
        held_(n),
        target_(n),
        residual_(size(n), ZERO),
        ground_(n),
        step_(size(n), ZERO),
        growth_(n) {}

  // The problem, and the iterate b + fine. Small changes gather in `fine`, where a large potential
  // cannot round them away.
  Scratch<Real> c, log_c, b, fine;
  Softness<Real> softness{};
  Real steps{}, error{};
  Flag settled{};

  // Steps until the marginals are met and the potentials have settled too. Near a permutation the
  // first comes long before the second. `b` belongs to the given share of γ.
  void run(Real sharpness, Flag done, double tol, double max_iter, double stage_limit) {
    const double negligible = max(100 * tol, 1e-6);
    Real age{}, last_size = ZERO + infinity<double>, last_ratio = last_size;
    settled = settled & done;
    for (;; team_.poll()) {
      const Flag spent = steps >= max_iter;
      sharpen(sharpness, select(spent, ZERO + 1.0, sharpness));
      const Softness<Real> soft{softness.rows / sharpness, softness.columns / sharpness};
      // Links are judged against the last pass, which means little after a long, uneven step.
      const Flag steady = ((sharpness == 1.0) & (last_size < 2.0)) | (age > 3.0);
      const Real last_error = error, ratio = evaluate(sharpness, soft, any(steady));
      // On a long chain of columns, as in sorting, a step can span much and change no row much.
      const Flag safe =
          (age > 0.0) & (error < last_error) & (ratio < 1.5) & (last_size > RADIUS / 2);
      radius_ = select(safe, min(2.0 * radius_, ZERO + LONGEST), ZERO + RADIUS);
      const Flag met = settled & (error <= 0.9 * tol), stuck = age > stage_limit;
      done = done | spent | ((sharpness == 1.0) & (met | stuck));
      if (!any(!done)) return;

      // Far from a column's mass, one Sinkhorn iteration gains more than Newton's step.
      const Flag scaling = (ratio > FAR_RATIO) & (ratio * 2.0 < last_ratio) & !done;
      const Flag stepping = !(scaling | done);
      last_ratio = select(scaling, ratio, ZERO + infinity<double>);
      const Flag first = last_size == infinity<double>;
      const Flag damped = (last_size > radius_) & !(first & (ratio < NEAR_RATIO));
      Real size = last_size;
      if (any(stepping)) size = select(stepping, find_step(soft, damped, stepping), size);
      if (any(scaling)) find_scaling(soft, scaling);
      take_step(!done);
      steps += select(done, ZERO, ZERO + 1.0), age += 1.0;

      // Short steps shrink fast, unless all that is left is a link as weak as the ridge.
      const Flag crawling = (size < SHORT / 3) & (size > 0.7 * last_size);
      // The next step would be about the square of this one, and what an inexact solve left over.
      const double left = system_.left_over();
      const Flag close = size * (1 + system_.drag()) < SHORT;
      const Flag ready = (sharpness < 1.0) & ((stepping & close) | (age >= stage_limit));
      const Flag calm =
          stepping & !ready & (crawling | (size * max(size, ZERO + left) < negligible));
      settled = left < 1 ? (done & settled) | calm : done & settled;
      sharpen(sharpness, select(ready, min(sharpness * GROWTH, ZERO + 1.0), sharpness));
      last_size = select(ready, ZERO + 1.0, size), age = select(ready, ZERO, age);
    }
  }

  static constexpr double GROWTH = 4;  // of γ, from one stage to the next
  // A warm start gives up sooner. More steps at one γ are needed only if no plan is feasible.
  static constexpr double WARM_STEPS = 30, STAGE_STEPS = 60;

 private:
  static constexpr Real ZERO{};
  // A step's size is the most that it changes the logarithm of an entry against another in its row.
  static constexpr double SHORT = 0.8;    // a step this short needs no search, and ends a stage
  static constexpr double RADIUS = 8;     // a longer one is cut down to this,
  static constexpr double LONGEST = 256;  // or up to this while long steps do no harm

  // Factors by which a column misses its mass: one that needs no damping, and one that needs a
  // iteration.
  static constexpr double NEAR_RATIO = 1.1, FAR_RATIO = 7;

  static Index size(Index n) { return std::is_same_v<Real, double> ? padded<float>(n) : n; }

  // The potentials, less log c, grow in proportion to γ.
  void sharpen(Real& sharpness, Real raised) {
    const Flag rising = raised != sharpness;
    if (!any(rising)) return;
    const Real factor = raised / sharpness;
    for (Index j = 0; j < n_; ++j) {
      const Flag moves = rising & (c[j] > 0.0);
      b[j] = select(moves, log_c[j] + (b[j] + fine[j] - log_c[j]) * factor, b[j]);
      fine[j] = select(moves, ZERO, fine[j]);
    }
    sharpness = raised;
  }

  // Finds the residual and the error. Returns the largest factor by which a column misses.
  Real evaluate(Real sharpness, const Softness<Real>& soft, bool steady) {
    const ColumnSums<Real> sums =
        system_.evaluate(b.data(), fine.data(), sharpness, soft.kappa(), steady);
    const bool elastic = any(soft.columns > 0.0);
    Real total = ZERO + TINY, ratio{};
    error = ZERO;
    for (Index j = 0; j < n_; ++j) {
      Real target = c[j];
      if (elastic) {
        const Real beta = select(c[j] > 0.0, (b[j] - log_c[j]) + fine[j], ZERO);
        target *= exp(min(-soft.columns * beta, ZERO + 600.0));
      }
      const Real unmet = target - sums.whole[j], held = sums.whole[j] + sums.net[j];
      const Real residual = select(abs(unmet) < rounding_ * target, ZERO, unmet) - sums.net[j];
      held_[j] = held, target_[j] = target, residual_[j] = residual;
      total += held, error += abs(residual);
      ratio = max(max(held, target) / (min(held, target) + TINY), ratio);
    }
    error /= total;
    return ratio;
  }

  void find_scaling(const Softness<Real>& soft, Flag chosen) {
    Real held = ZERO + TINY, wanted = held;
    for (Index j = 0; j < n_; ++j) held += held_[j], wanted += target_[j];
    const Flag elastic = soft.stiffness() > 0.0;
    const Real gap = select(elastic, log(wanted) - log(held), ZERO);
    const Real shift = select(elastic, gap / soft.stiffness(), ZERO);
    for (Index j = 0; j < n_; ++j) {
      const Real change = log(target_[j] + TINY) - log(held_[j] + TINY);
      step_[j] = select(chosen, (change - gap) / (1.0 + soft.columns) + shift, step_[j]);
    }
  }

  // Returns the size of Newton's step before its length was chosen.
  Real find_step(const Softness<Real>& soft, Flag damped, Flag chosen) {
    // Far from the answer, damping holds each potential within the radius by itself, so that one
    // weakly linked column does not shorten the step for all the others.
    const Real damping = select(damped, ZERO + 1.0, ZERO + RIDGE) / radius_;
    const Real kappa = soft.kappa(), per_tau = 1.0 + soft.rows;
    for (Index j = 0; j < n_; ++j) {
      const Real stiffness = kappa * held_[j] + soft.columns * target_[j];
      ground_[j] = (stiffness + damping * abs(residual_[j])) * per_tau;
    }
    system_.solve(ground_.data(), residual_.data(), step_.data());

    Real mean{}, total = ZERO + TINY;
    for (Index j = 0; j < n_; ++j) mean += target_[j] * step_[j], total += target_[j];
    mean /= total;
    Real low{}, high{};
    for (Index j = 0; j < n_; ++j) {
      step_[j] = select(c[j] > 0.0, (step_[j] - mean) * per_tau, ZERO);
      low = min(step_[j], low), high = max(step_[j], high);
    }
    mean = select(soft.stiffness() > 0.0, mean * per_tau, ZERO);
    const Real reach = max(soft.columns, ZERO + 1.0);
    const Real size = (high - low) * reach + soft.stiffness() * abs(mean);
    const Real length = search(soft, mean, size, chosen & (size > SHORT));
    for (Index j = 0; j < n_; ++j) step_[j] = length * (step_[j] + mean);
    // Damping hides the weak links, so a short damped step proves nothing.
    return max(size, select(damped, ZERO + 1.0, ZERO));
  }

  // Doubles the step while the dual still rises, or halves it until it hardly overshoots.
  Real search(const Softness<Real>& soft, Real mean, Real size, Flag chosen) {
    Real length = ZERO + 1.0;
    if (!any(chosen)) return length;
    const Real longest = radius_ / size;
    Real first{};
    for (Index j = 0; j < n_; ++j) first += (step_[j] + mean) * residual_[j];
    const Real at_rest = resistance(soft, mean, ZERO);
    const auto slope = [&](Real t) { return first - (resistance(soft, mean, t) - at_rest); };

    length = select(chosen, min(length, longest), length);
    Real found = slope(length);
    Flag longer = chosen & (found > 0.2 * first) & (length < longest);
    Flag shorter = chosen & (found < -0.1 * first);
    while (any(longer | shorter)) {
      const Real trial = select(longer, min(2.0 * length, longest), 0.5 * length);
      found = slope(trial);
      longer = longer & (found >= 0.0);
      length = select(longer | shorter, trial, length);
      longer = longer & (length < longest);
      shorter = shorter & (found < -0.1 * first) & (length * size > SHORT);
    }
    return length;
  }

  // How much the dual's slope along the step has fallen at `length`, up to a constant.
  Real resistance(const Softness<Real>& soft, Real mean, Real length) {
    for (Index j = 0; j < n_; ++j) growth_[j] = exp(length * step_[j]);
    Real total = system_.resistance({step_.data(), growth_.data(), mean, length}, soft.kappa());
    if (!any(soft.columns > 0.0)) return total;
    for (Index j = 0; j < n_; ++j) {
      const Real move = step_[j] + mean;
      total += move * target_[j] * (1.0 - exp(-soft.columns * length * move));
    }
    return total;
  }

  void take_step(Flag chosen) {
    for (Index j = 0; j < n_; ++j) {
      const Flag finite = abs(step_[j]) < infinity<double>;
      const Real moved = fine[j] + select(chosen & finite & (c[j] > 0.0), step_[j], ZERO);
      const Flag large = abs(moved) > 1e-3;
      b[j] += select(large, moved, ZERO), fine[j] = select(large, ZERO, moved);
    }
  }

  const Team& team_;
  System& system_;
  Index n_;
  Real radius_ = ZERO + RADIUS;
  double rounding_;  // in a column's sum: masses that agree this closely are equal
  Scratch<Real> held_, target_, residual_, ground_, step_, growth_;
};

// The share of γ for a cold start, at which the exponents in a row span little enough.
template <class Real>
Real first_sharpness(Real span) {
  constexpr double FIRST_SPAN = 64;
  Real sharpness = Real{} + 1.0;
  while (any(span * sharpness > FIRST_SPAN)) {
    sharpness = select(span * sharpness > FIRST_SPAN, sharpness / 4.0, sharpness);
  }
  return sharpness;
}

// A larger exponent probably stands for a forbidden pair, and is left out of the span.
constexpr double NEAR_REACH = 1e8;

}  // namespace ddn

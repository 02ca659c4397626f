// The least (y - x)' Q (y - x) + μ (y - c)' S (y - c) under an intersection's linear constraints,
// which is a projection in the metric Q + μ S. No answer leaves here unless it meets the rows as
// they were given, and unless its error is likely to be small. One that does not is refined.
#pragma once

#include "kernels/knapsack.hpp"
#include "kernels/refinement.hpp"

namespace drpinn {

template <int D>
class LinearPart {
 public:
  DR_FN LinearPart(Shape s, Arena& arena)
      : normals(s, arena),
        limits(s, arena),
        solver(s, arena),
        round(s, arena),
        shape_(s),
        dim_{s.dim},
        refinement_(s, arena),
        widened_(s, arena),
        widenings_(arena.take<double>(constraint_count(s))),
        values_(arena.take<double>(constraint_count(s))),
        z_(arena, s.dim),
        work_(arena, s.dim) {}

  DR_FN Outcome bind(Parameters set) {
    const Outcome outcome = bind_matrices(set);
    return outcome.failed() ? outcome : limits.bind(normals.parts, normals);
  }

  DR_FN Outcome bind_matrices(Parameters set) {
    if (shape_.round) {
      const Outcome outcome = round.bind(set);
      if (outcome.failed()) return outcome;
    }
    mu_ = 0;
    return normals.bind(set);
  }

  DR_FN GivenMetric given_metric() const { return {normals.parts.set[part::metric], dim_}; }

  // Makes the metric Q + μ S, as `stiffness` times that of `normals`. False if it is singular.
  DR_FN bool weigh(double mu) {
    const bool is_uniform = !shape_.round || (round.is_ball && !shape_.metric);
    stiffness = is_uniform && mu <= DBL_MAX ? 1 + mu : 1;
    return is_uniform || mu == mu_ || refactor(mu);
  }

  DR_FN Fault project(double mu, const double* x, double* y, int* face) {
    if (!weigh(mu)) return Fault::no_convergence;
    if (is_knapsack()) {
      const Fault fault = solve_knapsack(mu, x, y, face);
      if (fault != Fault::inaccurate) return fault;
    }
    solver.has_excused = false;
    Fault fault = solve(limits, mu, x, y, face);
    for (int factor = 1; solver.has_excused && factor <= 16; factor *= 4) {
      const bool is_unsettled = fault == Fault::inaccurate && all_finite(y, dim_);
      if ((fault != Fault::none && !is_unsettled) || (!widen(factor, x, y) && !is_unsettled)) break;
      fault = solve(widened_, mu, x, y, face);
    }
    return fault;
  }

  Normals<D> normals;
  Limits limits;
  DualActiveSet<D> solver;
  RoundPart<D> round;
  double stiffness = 1;

 private:
  // The relative error, by a cautious estimate, from which an answer is refined.
  DR_FN double accuracy() const { return shape_.single ? 1e-9 : 1e-11; }

  DR_LARGE Fault solve(const Limits& within, double mu, const double* x, double* y, int* face) {
    load_minimum(mu, x, z_);
    const Fault fault = solver.solve(normals, within, x, z_);
    if (fault != Fault::none) return fault;
    copy(z_, y, dim_);
    normals.metric.point_from_z(y);
    const RowCheck<D> check(normals.parts, x, y);
    const bool meets_rows = solver.meets_limits && !normals.metric.is_dense();
    const auto is_accurate = [&](double size) {
      return solver.is_within(accuracy() * size / Refinement<D>::growth(normals.metric));
    };
    if (!(is_accurate(solver.size()) ||
          is_accurate(check.least_number() * normals.metric.root(0))) ||
        !(meets_rows || check.passes(values_, [&](int c) { return solver.excused(c); }))) {
      return refinement_.improve(solver, normals, within, {x, &round, mu, stiffness}, y, face);
    }
    if (face) solver.list_face(face, 0, check);
    return Fault::none;
  }

  // Rows that clash by rounding can leave it all, amplified, on one of them. If so, every row gives
  // way by `factor` times its own rounding at y instead, which leaves the set room. A tight bound
  // stays exact, even if it is written as a row, and passes its rounding on to the rows that hold
  // its variable.
  DR_LARGE bool widen(double factor, const double* x, const double* y) {
    const Parts& parts = normals.parts;
    double* passed_on = z_;
    for (int i = 0; i < dim_; ++i) work_[i] = parts.magnitude(y, i), passed_on[i] = 0;
    const Uncertainty uncertainty(parts, work_, x);
    const auto excess = [&](int c) {
      return larger(parts.value(c, y) - parts.high(c), parts.low(c) - parts.value(c, y));
    };
    for (int c = 0; c < constraint_count(shape_); ++c) {
      const double own = Uncertainty::entrywise(parts, work_, c);
      if (!parts.is_bound(c) || excess(c) < -own) continue;
      parts.for_each_entry(
          c, [&](int i, double a) { passed_on[i] = larger(passed_on[i], own / fabs(a)); });
    }
    bool is_overdrawn = false;
    for (int c = 0; c < constraint_count(shape_); ++c) {
      const double own =
          uncertainty.of(c, 2 * parts.value(c, y) >= parts.high(c) + parts.low(c) ? 1 : -1);
      double passed = 0;
      parts.for_each_entry(c, [&](int i, double a) { passed += fabs(a) * passed_on[i]; });
      is_overdrawn =
          is_overdrawn || (normals.scale(c) > 0 && excess(c) > 4 * factor * (own + passed));
      const bool is_pinned = c < shape_.count && limits.low[c] == limits.high[c];
      widenings_[c] =
          is_pinned || parts.is_bound(c)
              ? 0
              : factor * (Uncertainty::entrywise(parts, work_, c) + passed) * normals.scale(c);
    }
    widened_.widen(limits, widenings_, constraint_count(shape_));
    return is_overdrawn;
  }

  DR_FN bool is_knapsack() const {
    return normals.rows() == 1 && given_rows(shape_) == 1 && shape_.bounded &&
           !normals.metric.is_dense();
  }

  struct Weighed {
    GivenMetric given;
    const RoundPart<D>* round;
    double mu;
    DR_FN double operator()(int i, int j) const {
      return mu > DBL_MAX ? round->entry(i, j) : given(i, j) + mu * round->entry(i, j);
    }
  };

  DR_LARGE bool refactor(double mu) {
    mu_ = NAN;
    normals.forget_metric();
    const Weighed entry{given_metric(), &round, mu};
    if (!normals.metric.factor(entry, shape_.metric || shape_.rotated, 0)) return false;
    normals.transform();
    limits.bind(normals.parts, normals);
    mu_ = mu;
    return true;
  }

  // The minimum without the constraints, c + (Q + μ S)⁻¹ Q (x - c), in z.
  DR_FN void load_minimum(double mu, const double* x, double* z) {
    if (mu > 0) return load_weighed_minimum(mu, x, z);
    copy(x, z, dim_);
    normals.metric.point_to_z(z);
  }

  DR_LARGE void load_weighed_minimum(double mu, const double* x, double* z) {
    for (int i = 0; i < dim_; ++i) z[i] = mu > DBL_MAX ? 0 : x[i] - round.center[i];
    given_metric().times(z, work_);
    normals.metric.normal_to_z(work_);
    copy(round.center, z, dim_);
    normals.metric.point_to_z(z);
    add_scaled(z, 1 / stiffness, work_, dim_);
  }

  // It checks its one row at each step, by that row's own terms.
  DR_LARGE Fault solve_knapsack(double mu, const double* x, double* y, int* face) {
    Knapsack knapsack(shape_, normals.row(0), limits);
    load_minimum(mu, x, y);
    const Fault fault = knapsack.solve(y, face);
    if (fault == Fault::no_convergence || !all_finite(y, dim_)) return Fault::inaccurate;
    if (!knapsack.is_within(y, accuracy() * max_abs(y, dim_))) return Fault::inaccurate;
    normals.metric.point_from_z(y);
    if (fault == Fault::none) return fault;
    const Parts& parts = normals.parts;
    const double excess = parts.value(0, y) - parts.high(0);
    for (int i = 0; i < dim_; ++i) work_[i] = fabs(y[i]);
    const Uncertainty uncertainty(parts, work_, x);
    double allowed = uncertainty.of(0, 1);
    parts.for_each_entry(0, [&](int i, double entry) {
      allowed += fabs(entry) * uncertainty.of(1 + i, entry * excess > 0 ? -1 : 1);
    });
    return fabs(excess) <= allowed ? Fault::none : Fault::empty;
  }

  Shape shape_;
  Dimension<D> dim_;
  Refinement<D> refinement_;
  Limits widened_;
  double *widenings_, *values_;
  Buffer<double, D> z_, work_;
  double mu_ = NAN;  // for which `normals` stand
};

}  // namespace drpinn

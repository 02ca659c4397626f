// Iterative refinement of a projection onto linear constraints, after Gleixner, Steffy and Wolter.
//
// With y and multipliers λ at hand, the step to the true answer is again a projection: that of
// Q⁻¹ (Q (x - y) - A'λ) onto the set moved by -y. Its data are found without rounding, from the
// rows as given, and are small. So a far point, nearly parallel rows or a badly conditioned metric
// cost more rounds instead of digits. An inequality keeps a share of its multiplier in each round,
// so that the step still sees it. The result counts only if all that gave up some are tight at the
// end.
#pragma once

#include "kernels/dual_active_set.hpp"
#include "kernels/round_part.hpp"

namespace drpinn {

// The objective's gradient is -(Q (x - y) + μ S (c - y)), and has no Q where μ is infinite. Its
// Hessian is `stiffness` times the metric of the normals.
template <int D>
struct Objective {
  const double* x;
  RoundPart<D>* round;
  double mu, stiffness;
};

template <int D>
class Refinement {
 public:
  DR_FN Refinement(Shape s, Arena& arena)
      : shape_(s),
        dim_{s.dim},
        moved_(s, arena),
        rest_(arena.take<ExactSum>(s.dim)),
        given_up_(arena.take<double>(constraint_count(s))),
        relief_(arena.take<double>(constraint_count(s))),
        values_(arena.take<double>(constraint_count(s))),
        z_(arena.take<double>(s.dim)),
        step_(arena.take<double>(s.dim)),
        other_(arena.take<double>(s.dim)) {}

  // How much an error in z grows on the way to y, with that of the metric's own factor.
  DR_FN static double growth(const Metric<D>& metric) {
    return metric.spread() * larger(1.0, metric.amplification() / 100);
  }

  // `solver` has just found y.
  DR_LARGE Fault improve(DualActiveSet<D>& solver, const Normals<D>& normals, const Limits& limits,
                         Objective<D> objective, double* y, int* face) {
    constexpr int kMostStarts = 4, kMostRounds = 240;
    constexpr double kAccuracy = 1e-14;
    solver_ = &solver, normals_ = &normals, objective_ = objective;
    fill(relief_, 0.0, constraint_count(shape_));
    start(y);
    for (int round = 0, starts = 1, restarted_at = -1; round < kMostRounds && all_finite(y, dim_);
         ++round) {
      // After a new start the face is in doubt, and is found again before anything rests on it.
      if (round != restarted_at) give_up_multipliers(limits, y);
      const double lost = load_gradient(y);
      moved_.recenter(limits, normals, y);
      grant_relief();
      const Fault fault = solver.solve(normals, moved_, objective.x, z_);
      if (fault != Fault::none) return fault;
      advance(y);
      const RowCheck<D> check(normals.parts, objective.x, y);
      const double size = larger(length(y, dim_), check.least_number());
      const double bound = kAccuracy * size * least_root() / normals.metric.amplification();
      if (8 * solver.size() <= size * least_root()) keep_excuses();
      const auto excused = [&](int c) {
        return solver.excused(c) + (relief_[c] != 0 ? fabs(relief_[c]) / normals.scale(c) : 0);
      };
      if (!solver.is_within(bound)) continue;
      if (!check.passes(values_, excused)) continue;
      if (lost <= 1e4 * bound && are_tight(check, y)) {
        copy(y, step_, dim_);
        normals.metric.point_to_z(step_);
        if (face) solver.list_face(face, length(step_, dim_), check);
        return Fault::none;
      }
      if (++starts > kMostStarts) break;
      start(y);
      restarted_at = round + 1;
    }
    return Fault::inaccurate;
  }

 private:
  DR_FN double least_root() const {
    double least = kInfinity;
    for (int i = 0; i < dim_; ++i) least = smaller(least, normals_->metric.root(i));
    return least;
  }

  DR_FN bool is_masked(int i) const { return objective_.x[i] < -DBL_MAX; }

  // Adds `sign` Q v to the gradient's exact part.
  DR_LARGE void add_metric_times(const double* v, double sign) {
    const double* metric = normals_->parts.set[part::metric];
    for (int i = 0; objective_.mu <= DBL_MAX && i < dim_; ++i) {
      if (!metric && !is_masked(i)) rest_[i].add(sign * v[i]);
      for (int j = 0; metric && j < dim_; ++j) {
        const double entry = metric[Index{i} * dim_ + j];
        const double mirrored = metric[Index{j} * dim_ + i];
        if (entry == mirrored && entry != 0) rest_[i].add_product(entry, sign * v[j]);
        if (entry == mirrored) continue;
        rest_[i].add_product(entry / 2, sign * v[j]);
        rest_[i].add_product(mirrored / 2, sign * v[j]);
      }
    }
  }

  DR_FN void start(const double* y) {
    fill(rest_, ExactSum{}, dim_);
    fill(given_up_, 0.0, constraint_count(shape_));
    add_metric_times(objective_.x, 1);
    add_metric_times(y, -1);
  }

  // Sets z to the point that the step projects, and returns a bound on its error.
  DR_LARGE double load_gradient(const double* y) {
    fill(z_, 0.0, dim_);
    if (objective_.mu > 0) {
      for (int i = 0; i < dim_; ++i) step_[i] = objective_.round->center[i] - y[i];
      objective_.round->times(step_, z_);
    }
    const double weight = objective_.mu > DBL_MAX ? 1 : objective_.mu;
    double lost = 0;
    for (int i = 0; i < dim_; ++i) {
      z_[i] =
          is_masked(i) ? -kInfinity : (weight * z_[i] + rest_[i].value()) / objective_.stiffness;
      if (solver_->working.free[i] > 0) lost = larger(lost, rest_[i].lost());
    }
    normals_->metric.normal_to_z(z_);
    return lost / objective_.stiffness / least_root();
  }

  // Moves into λ what is certain of the held constraints' multipliers.
  DR_LARGE void give_up_multipliers(const Limits& limits, const double* y) {
    WorkingSet<D>& working = solver_->working;
    load_gradient(y);
    const double height = working.decompose(z_);
    const double error = kNoise * working.basis.conditioning() * normals_->metric.amplification();
    const double share = smaller(sqrt(error), 0.25);
    const double doubtful = share * larger(height, max_abs(working.exchange, working.rank()));
    const int axes = working.fixed > 0 ? dim_ : 0;
    for (int j = 0; j < working.rank() + axes; ++j) {
      const int axis = j - working.rank();
      const int c = axis < 0 ? working.held[j] : normals_->rows() + axis;
      double multiplier = axis < 0 ? working.exchange[j] : working.axis_exchange[axis];
      if (solver_->side(c) == 0 || !(fabs(multiplier) <= DBL_MAX)) continue;
      if (limits.low[c] != limits.high[c]) {
        if (!(solver_->side(c) * multiplier > doubtful)) continue;
        multiplier *= 1 - share;
        given_up_[c] = solver_->side(c);
      }
      multiplier *= normals_->scale(c) * objective_.stiffness;
      normals_->parts.for_each_entry(
          c, [&](int i, double entry) { rest_[i].add_product(-multiplier, entry); });
    }
  }

  DR_FN void advance(double* y) {
    copy(z_, step_, dim_);
    normals_->metric.point_from_z(step_);
    for (int i = 0; i < dim_; ++i) {
      const int c = given_rows(shape_) + i;
      const double side = shape_.bounded && relief_[c] == 0 ? solver_->side(c) : 0;
      const double before = y[i];
      y[i] = side > 0   ? normals_->parts.high(c)
             : side < 0 ? normals_->parts.low(c)
                        : y[i] + step_[i];
      step_[i] = y[i], other_[i] = -before;
      two_sum(step_[i], other_[i]);
    }
    add_metric_times(step_, -1);
    if (max_abs(other_, dim_) > 0) add_metric_times(other_, -1);
  }

  // Rows that clash by rounding leave a choice of which to break. Once made, it must not change.
  DR_FN void keep_excuses() {
    for (int c = 0; c < constraint_count(shape_); ++c) {
      if (normals_->scale(c) == 0 || solver_->excused(c) == 0) continue;
      const double value = normals_->value(c, z_);
      relief_[c] += value - smaller(larger(value, moved_.low[c]), moved_.high[c]);
    }
  }

  DR_FN void grant_relief() {
    for (int c = 0; c < constraint_count(shape_); ++c) {
      const bool is_two_sided = moved_.low[c] == moved_.high[c];
      if (is_two_sided || relief_[c] < 0) moved_.low[c] += relief_[c];
      if (is_two_sided || relief_[c] > 0) moved_.high[c] += relief_[c];
    }
  }

  DR_FN bool are_tight(const RowCheck<D>& check, const double* y) const {
    const Parts& parts = normals_->parts;
    // Of two rows that are parallel but for rounding, either may end as the tight one.
    double rounding = 0;
    for (int c = 0; c < constraint_count(shape_); ++c) {
      if (given_up_[c] != 0 || solver_->side(c) != 0)
        rounding = larger(rounding, parts.matrix_rounding(c));
    }
    for (int c = 0; c < constraint_count(shape_); ++c) {
      if (given_up_[c] == 0) continue;
      const double limit = given_up_[c] > 0 ? parts.high(c) : parts.low(c);
      double slack = given_up_[c] * (limit - parts.value(c, y));
      parts.for_each_entry(c, [&](int i, double a) { slack -= 16 * rounding * fabs(a * y[i]); });
      if (!check.allows(c, slack)) return false;
    }
    return true;
  }

  Shape shape_;
  Dimension<D> dim_;
  Limits moved_;
  ExactSum* rest_;    // Q (x - y) - A'λ
  double* given_up_;  // the side of each inequality that has a part in λ, or 0
  double* relief_;    // by how much each constraint gives way, upwards in z
  double *values_, *z_, *step_, *other_;
  DualActiveSet<D>* solver_ = nullptr;
  const Normals<D>* normals_ = nullptr;
  Objective<D> objective_{};
};

}  // namespace drpinn

// The nearest point that meets linear constraints, by the dual active-set method of Goldfarb and
// Idnani. It works on orthogonal factors, and is the method that the faster ones fall back on.
#pragma once

#include "kernels/working_set.hpp"

namespace drpinn {

template <int D>
class DualActiveSet {
 public:
  DR_FN DualActiveSet(Shape s, Arena& arena)
      : working(s, arena),
        shape_(s),
        dim_{s.dim},
        count_(constraint_count(s)),
        values_(arena.take<double>(count_)),
        slack_(arena.take<double>(count_)),
        side_(arena.take<double>(count_)),
        multiplier_(arena.take<double>(count_)),
        nearest_(arena, s.dim) {}

  // Moves z to the set. x is the caller's point, which only gives rounded zeros a scale.
  DR_LARGE Fault solve(const Normals<D>& normals, const Limits& limits, const double* x,
                       double* z) {
    constexpr int kMostPasses = 48;  // each takes some 15 digits off the way that z has come
    normals_ = &normals, limits_ = &limits, x_ = x, z_ = z;
    start();
    double afar = reach_ = length(z, dim_);
    if (!(afar <= DBL_MAX)) return Fault::inaccurate;
    tolerance_ = kNoise / 2 * afar;
    for (int c = shape_.count; c < given_rows(shape_); ++c) {
      if (is_two_sided(c) && !enforce(c, dot(normals.row(c), z, dim_))) return Fault::empty;
    }
    Index steps = shape_.equalities;
    for (int pass = 0;; ++pass) {
      const Index before = steps;
      for (int c = 0; (c = most_violated()) >= 0; ++steps) {
        if (steps > iteration_limit(shape_)) return Fault::no_convergence;
        if (!enforce(c, values_[c])) return Fault::empty;
      }
      // A long way leaves its rounding errors in z. From close by they can be taken out.
      size_ = length(z, dim_);
      const bool is_near = 8 * size_ >= larger(afar, tolerance_ / kNoise);
      const bool is_quiet = pass == 0 ? steps <= 8 : steps == before || pass >= 3;
      if ((is_near && is_quiet) || pass == kMostPasses) return review(), Fault::none;
      afar = settle(is_near);
    }
  }

  // Whether the error in z is likely to be under `bound`.
  DR_FN bool is_within(double bound) const {
    const double conditioning = working.basis.conditioning();
    const double on_face = kEpsilon * conditioning * size_ + skipped_;
    if (on_face + kEpsilon * reach_ <= bound) return true;
    // How far the point was does not matter at a vertex that it presses on firmly.
    bool is_firm = on_face <= bound && working.is_full();
    for (int c = 0; is_firm && c < count_; ++c) {
      is_firm = side_[c] == 0 || is_two_sided(c) || multiplier_[c] > kNoise * conditioning * reach_;
    }
    return is_firm;
  }

  DR_FN double size() const { return size_; }  // of z
  DR_FN double side(int c) const { return side_[c]; }
  // The violation that a clash by rounding has left, in the caller's units.
  DR_FN double excused(int c) const {
    const double scale = normals_->scale(c);
    const double amount = (side_[c] != 0 ? 0 : slack_[c]) + limits_->widening(c);
    return scale == 0 ? kInfinity : amount > 0 ? (amount + tolerance_) / scale : 0;
  }

  // Constraints that are tight at no multiplier still pin the point: two opposite faces of a
  // pyramid can carry the whole load at its apex. The derivative needs them all. `scale` is that of
  // the answer in z, and `check` has the last word on what is tight.
  DR_FN void list_face(int* face, double scale, const RowCheck<D>& check) {
    const double tight = larger(tolerance_, kNoise / 2 * larger(scale, reach_));
    for (int c = 0; c < count_ && !working.is_full(); ++c) {
      const double slack = -violation(c, values_[c]) - limits_->widening(c);
      if (side_[c] != 0 || !(slack <= tight) || !check.allows(c, slack / normals_->scale(c)))
        continue;
      const double height = working.resolve(c);
      if (height <= kShallow * working.amplified) continue;
      mark(c, values_[c] - limits_->high[c] >= limits_->low[c] - values_[c] ? 1 : -1, 0);
      working.hold(c, height);
    }
    int size = 0;
    for (int j = 0; j < working.rank(); ++j) {
      face[size++] = face_entry(shape_, working.held[j], side_[working.held[j]] < 0);
    }
    for (int c = normals_->rows(); c < count_; ++c) {
      if (side_[c] != 0) face[size++] = face_entry(shape_, c, side_[c] < 0);
    }
    fill(face + size, -1, face_width(shape_) - size);
  }

  WorkingSet<D> working;
  bool meets_limits = false;  // each to `kRowTolerance`, at the last answer
  bool has_excused = false;   // a clash by rounding, since the caller last cleared this

 private:
  // A normal that stands out by less than this, amplified, would turn rounding into a long step.
  static constexpr double kShallow = 1e-10;

  struct Target {
    const DualActiveSet* solver;
    DR_FN double operator()(int c) const {
      return solver->side_[c] > 0 ? solver->limits_->high[c] : solver->limits_->low[c];
    }
  };

  // The nearest point of the box is where the method would get by the bounds alone.
  DR_FN void start() {
    working.clear(*normals_);
    skipped_ = 0;
    for (int c = 0; c < count_; ++c) slack_[c] = side_[c] = 0;
    for (int c = normals_->rows(), i = 0; c < count_; ++c, ++i) {
      const double clipped = smaller(larger(z_[i], limits_->low[c]), limits_->high[c]);
      if (clipped == z_[i]) continue;
      mark(c, z_[i] > clipped ? 1 : -1, fabs(z_[i] - clipped));
      working.fix(i);
      z_[i] = clipped;
    }
  }

  DR_FN void mark(int c, double side, double multiplier) {
    side_[c] = side, multiplier_[c] = multiplier, slack_[c] = kInfinity;
  }

  DR_FN bool is_two_sided(int c) const { return limits_->low[c] == limits_->high[c]; }

  DR_FN double violation(int c, double value) const {
    return larger(value - limits_->high[c], limits_->low[c] - value);
  }

  DR_FN int most_violated() {
    const int rows = normals_->rows();
    products(normals_->row(0), rows, dim_, z_, dim_, values_);
    if (rows < count_) copy(z_, values_ + rows, dim_);
    double most = tolerance_;
    int worst = -1;
    for (int c = 0; c < count_; ++c) {
      const double excess = violation(c, values_[c]) - slack_[c];
      worst = excess > most ? c : worst;
      most = larger(excess, most);
    }
    return worst;
  }

  struct Leaving {
    double step;
    int constraint = -1, slot = -1;
    double rate = 0;  // the largest at which any multiplier falls
  };

  // The held inequality whose multiplier reaches zero first, if one does within `step`.
  DR_FN Leaving ratio_test(double side, double step) const {
    Leaving first{step};
    const int axes = working.fixed > 0 ? dim_ : 0;
    for (int j = 0; j < working.rank() + axes; ++j) {
      const int axis = j - working.rank();
      const int c = axis < 0 ? working.held[j] : normals_->rows() + axis;
      const double rate =
          side * side_[c] * (axis < 0 ? working.exchange[j] : working.axis_exchange[axis]);
      if (rate <= kEpsilon * working.amplified || is_two_sided(c)) continue;
      // A mask is no way out of a clash by rounding: its multiplier would overwhelm all else.
      if (kNoise * kNoise * multiplier_[c] <= tolerance_) first.rate = larger(first.rate, rate);
      if (multiplier_[c] < first.step * rate) first = {multiplier_[c] / rate, c, j, first.rate};
    }
    return first;
  }

  DR_FN void lower_multipliers(double step) {
    for (int j = 0; j < working.rank(); ++j) {
      const int c = working.held[j];
      multiplier_[c] = larger(0.0, multiplier_[c] - step * side_[c] * working.exchange[j]);
    }
    for (int i = 0, c = normals_->rows(); working.fixed > 0 && i < dim_; ++i, ++c) {
      multiplier_[c] =
          side_[c] == 0 ? 0
                        : larger(0.0, multiplier_[c] - step * side_[c] * working.axis_exchange[i]);
    }
  }

  DR_FN void review() {
    int ties = 0;
    int strays = static_cast<int>(!(size_ <= DBL_MAX));
    for (int c = 0; c < count_; ++c) {
      const double excess = violation(c, values_[c]);
      ties |= static_cast<int>(fabs(excess) <= tolerance_) & static_cast<int>(side_[c] == 0);
      strays |= static_cast<int>(excess > kRowTolerance * fabs(values_[c]));
    }
    meets_limits = strays == 0;
    if (ties != 0 && !working.is_full()) weigh_ties();
  }

  // A row that seems tight may be violated by less than we can see. If it is all but parallel to
  // the face, that would mean a long step.
  DR_LARGE void weigh_ties() {
    for (int c = 0; c < count_; ++c) {
      if (side_[c] != 0 || fabs(violation(c, values_[c])) > tolerance_) continue;
      const double height = working.resolve(c);
      if (height > 0) skipped_ = larger(skipped_, tolerance_ / height);
    }
  }

  // Puts z back on the held constraints, and returns the size to which its rounding is now due.
  DR_LARGE double settle(bool was_near) {
    for (int c = 0; !was_near && c < count_; ++c) {
      if (side_[c] == 0) slack_[c] = 0;  // What was excused far away is so no more.
    }
    for (int i = 0; working.is_full() && i < dim_; ++i) z_[i] *= 1 - working.free[i];
    const double before = length(z_, dim_);
    working.settle(z_, Target{this});
    if (working.is_full()) working.settle(z_, Target{this});
    const double afar = larger(before, length(z_, dim_));
    tolerance_ = kNoise / 2 * afar;
    return afar;
  }

  // Whether a constraint that depends on those held clashes with them by rounding alone. That is
  // judged at the face's point nearest the origin, so it does not depend on the point projected.
  DR_LARGE bool clashes_by_rounding(int c, double side, double excess, double rate) {
    // Where letting go of a constraint would clearly help, only the row's own rounding is excused.
    // A refinement takes every way out, or its rounds would each choose another face.
    const Parts& parts = normals_->parts;
    const bool has_way_out =
        rate > sqrt(larger(parts.matrix_rounding(c), kEpsilon)) * working.amplified;
    const double loosest =
        64 * parts.limit_rounding(c) * working.amplified * normals_->metric.spread();
    if (has_way_out && excess > larger(loosest, 1e-5) * tolerance_ / kNoise) return false;
    for (int i = 0; i < dim_; ++i) nearest_[i] = working.free[i] > 0 ? 0 : z_[i];
    working.settle(nearest_, Target{this});
    double clash = normals_->value(c, nearest_) - (side > 0 ? limits_->high[c] : limits_->low[c]);
    // The point's own errors show in the held rows too, and so cancel.
    for (int j = 0; j < working.rank(); ++j) {
      const int other = working.held[j];
      clash -= working.exchange[j] * (normals_->value(other, nearest_) - Target{this}(other));
    }
    const double noise = normals_->metric.is_dense() ? 2 * normals_->noise() : kNoise * kNoise;
    clash = side * clash - noise * working.amplified * length(nearest_, dim_);
    if (clash <= 0) return true;
    normals_->metric.point_from_z(nearest_);
    for (int i = 0; i < dim_; ++i) {
      nearest_[i] = parts.magnitude(nearest_, i) + (limits_->origin ? fabs(limits_->origin[i]) : 0);
    }
    if (has_way_out) {
      return !limits_->origin &&
             clash <= Uncertainty::entrywise(parts, nearest_, c) * normals_->scale(c);
    }
    const Uncertainty uncertainty(parts, nearest_, x_);
    double allowed = uncertainty.of(c, side) * normals_->scale(c);
    for_each_held([&](int other, double weight) {
      allowed += fabs(weight) * normals_->scale(other) * uncertainty.of(other, side_[other]);
    });
    return clash <= allowed;
  }

  // Calls `visit(constraint, its weight in the last decomposition)`.
  template <class Visit>
  DR_FN void for_each_held(Visit visit) const {
    for (int j = 0; j < working.rank(); ++j) visit(working.held[j], working.exchange[j]);
    for (int i = 0, c = normals_->rows(); working.fixed > 0 && i < dim_; ++i, ++c) {
      if (side_[c] != 0) visit(c, working.axis_exchange[i]);
    }
  }

  // Raises the constraint's multiplier until it holds, letting go of those whose multipliers reach
  // zero. False if nothing can make it hold.
  DR_FN bool enforce(int c, double value) {
    const double side = value >= limits_->high[c] ? 1 : -1;
    double excess = violation(c, value);
    for (double multiplier = 0;;) {
      const double height = working.resolve(c);
      const Leaving leaving = ratio_test(side, height > 0 ? excess / (height * height) : kInfinity);
      const bool is_noise = !limits_->origin && height < kShallow * working.amplified &&
                            height > 0 && excess <= tolerance_ * working.amplified;
      if (is_noise || (height == 0 && clashes_by_rounding(c, side, excess, leaving.rate))) {
        lower_multipliers(-side * multiplier);
        slack_[c] = excess, has_excused = true;
        if (is_noise) skipped_ = larger(skipped_, tolerance_ / height);
        return true;
      }
      if (height == 0 && leaving.constraint < 0) return false;
      if (height > 0) add_scaled(z_, -side * leaving.step, working.remainder, dim_);
      excess = larger(0.0, excess - leaving.step * height * height);
      multiplier += leaving.step;
      reach_ = larger(reach_, multiplier);
      lower_multipliers(side * leaving.step);
      if (leaving.constraint < 0) {
        mark(c, side, multiplier);
        if (c >= normals_->rows()) z_[c - normals_->rows()] = Target{this}(c);
        working.hold(c, height);
        tolerance_ = larger(tolerance_, kNoise / 2 * length(z_, dim_));
        return true;
      }
      side_[leaving.constraint] = slack_[leaving.constraint] = 0;
      if (leaving.slot < working.rank()) {
        working.release_row(leaving.slot);
      } else {
        working.release_axis(leaving.slot - working.rank());
      }
    }
  }

  Shape shape_;
  Dimension<D> dim_;
  int count_;
  // For each constraint: its normal times z, the violation that is let pass, the side on which it
  // is held (1 for high, -1 for low, 0 for neither), and the size of its multiplier.
  double *values_, *slack_, *side_, *multiplier_;
  Buffer<double, D> nearest_;
  const Normals<D>* normals_ = nullptr;
  const Limits* limits_ = nullptr;
  const double* x_ = nullptr;
  double* z_ = nullptr;
  double tolerance_ = 0, size_ = 0;
  double reach_ = 0;    // the size of z at the start, or the largest multiplier since
  double skipped_ = 0;  // the longest step that was taken for rounding, and left out
};

}  // namespace drpinn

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
        count_(Normals<D>::constraints(s)),
        values_(arena.take<double>(count_)),
        slack_(arena.take<double>(count_)),
        side_(arena.take<double>(count_)),
        price_(arena.take<double>(count_)),
        nearest_(arena, s.dim) {}

  // Moves z to the set, and lists its face if there is room for one.
  DR_LARGE Fault solve(const Normals<D>& normals, const Limits& limits, double* z, int* face) {
    normals_ = &normals, limits_ = &limits, z_ = z;
    const double afar = length(z, dim_);
    start();
    tolerance_ = kNoise / 2 * afar;
    for (int c = shape_.count; c < shape_.count + shape_.equalities; ++c) {
      if (normals.scale(c) > 0 && !enforce(c, dot(normals.row(c), z, dim_))) return Fault::empty;
    }
    Index steps = shape_.equalities;
    for (int pass = 0;; ++pass) {
      const Index before = steps;
      for (int c = 0; (c = most_violated()) >= 0; ++steps) {
        if (steps > iteration_limit(shape_)) return Fault::no_convergence;
        if (!enforce(c, values_[c])) return Fault::empty;
      }
      if (pass == 0) tight_ = tolerance_;
      // A long way leaves its rounding errors in z. From close by they can be taken out.
      const double size = length(z, dim_);
      if (pass == 0 ? steps <= 8 && 8 * size >= afar : steps == before || pass == 3) break;
      working.settle(z, Target{this});
      tolerance_ = kNoise / 2 * larger(size, kEpsilon * afar);
    }
    if (face) list_face(face);
    return Fault::none;
  }

  WorkingSet<D> working;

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
    for (int c = 0; c < count_; ++c) slack_[c] = side_[c] = 0;
    for (int c = normals_->rows(), i = 0; c < count_; ++c, ++i) {
      const double clipped = smaller(larger(z_[i], limits_->low[c]), limits_->high[c]);
      if (clipped == z_[i]) continue;
      mark(c, z_[i] > clipped ? 1 : -1, fabs(z_[i] - clipped));
      working.fix(i);
      z_[i] = clipped;
    }
  }

  DR_FN void mark(int c, double side, double price) {
    side_[c] = side, price_[c] = price, slack_[c] = kInfinity;
  }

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
    double rate = 0;  // the largest at which any price falls
  };

  // The held inequality whose price reaches zero first, if one does within `step`.
  DR_FN Leaving ratio_test(double side, double step) const {
    Leaving first{step};
    const int axes = working.fixed > 0 ? dim_ : 0;
    for (int j = 0; j < working.rank() + axes; ++j) {
      const int axis = j - working.rank();
      const int c = axis < 0 ? working.held[j] : normals_->rows() + axis;
      const double rate =
          side * side_[c] * (axis < 0 ? working.exchange[j] : working.axis_exchange[axis]);
      if (rate <= kEpsilon * working.amplified || limits_->low[c] == limits_->high[c]) continue;
      first.rate = larger(first.rate, rate);
      if (price_[c] < first.step * rate) first = {price_[c] / rate, c, j, first.rate};
    }
    return first;
  }

  DR_FN void lower_prices(double step) {
    for (int j = 0; j < working.rank(); ++j) {
      const int c = working.held[j];
      price_[c] = larger(0.0, price_[c] - step * side_[c] * working.exchange[j]);
    }
    for (int i = 0, c = normals_->rows(); working.fixed > 0 && i < dim_; ++i, ++c) {
      price_[c] =
          side_[c] == 0 ? 0 : larger(0.0, price_[c] - step * side_[c] * working.axis_exchange[i]);
    }
  }

  // Whether a constraint that depends on those held clashes with them by rounding alone. That is
  // judged at the face's point nearest the origin, so it does not depend on the point projected.
  DR_LARGE bool clashes_by_rounding(int c, double side, double rate) {
    for (int i = 0; i < dim_; ++i) nearest_[i] = working.free[i] > 0 ? 0 : z_[i];
    working.settle(nearest_, Target{this});
    const int axis = c - normals_->rows();
    const double value = axis < 0 ? dot(normals_->row(c), nearest_, dim_) : nearest_[axis];
    const double clash = side > 0 ? value - limits_->high[c] : limits_->low[c] - value;
    double allowed = working.kRoundings * limits_->rounding * working.sensitivity(c, nearest_);
    for (int i = 0; i < dim_; ++i) nearest_[i] *= working.free[i];
    allowed += 2 * normals_->noise() * working.amplified * length(nearest_, dim_);
    // Where letting go of a constraint would clearly help, only the row's own rounding is excused.
    const bool has_way_out = rate > sqrt(limits_->rounding) * working.amplified;
    return clash <= allowed * (has_way_out ? smaller(1.0, 4 / working.amplified) : 1);
  }

  // Raises the constraint's price until it holds, letting go of those whose prices reach zero.
  // False if nothing can make it hold.
  DR_FN bool enforce(int c, double value) {
    const double side = value >= limits_->high[c] ? 1 : -1;
    double excess = violation(c, value);
    for (double price = 0;;) {
      const double height = working.resolve(c, limits_->rounding);
      const Leaving leaving = ratio_test(side, height > 0 ? excess / (height * height) : kInfinity);
      const bool is_noise = height < kShallow * working.amplified && height > 0 &&
                            excess <= tolerance_ * working.amplified;
      if (is_noise || (height == 0 && clashes_by_rounding(c, side, leaving.rate))) {
        lower_prices(-side * price);
        slack_[c] = excess;
        return true;
      }
      if (height == 0 && leaving.constraint < 0) return false;
      if (height > 0) add_scaled(z_, -side * leaving.step, working.remainder, dim_);
      excess = larger(0.0, excess - leaving.step * height * height);
      price += leaving.step;
      lower_prices(side * leaving.step);
      if (leaving.constraint < 0) {
        mark(c, side, price);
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

  // Constraints that are tight at no price still pin the point: two opposite faces of a pyramid
  // can carry the whole load at its apex. The derivative needs them all.
  DR_FN void list_face(int* face) {
    for (int c = 0; c < count_ && !working.is_full(); ++c) {
      if (side_[c] != 0 || violation(c, values_[c]) < -tight_) continue;
      const double height = working.resolve(c, limits_->rounding);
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

  Shape shape_;
  Dimension<D> dim_;
  int count_;
  // For each constraint: its normal times z, the violation that is let pass, the side on which it
  // is held (1 for high, -1 for low, 0 for neither), and the size of its multiplier.
  double *values_, *slack_, *side_, *price_;
  Buffer<double, D> nearest_;
  const Normals<D>* normals_ = nullptr;
  const Limits* limits_ = nullptr;
  double* z_ = nullptr;
  double tolerance_ = 0, tight_ = 0;
};

}  // namespace drpinn

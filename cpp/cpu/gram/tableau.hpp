// The dual active-set method on a Gram matrix W, where a step is one sweep over contiguous rows.
//
// With F'F the inverse of W on the held constraints A, column i of the tableau is F W(A, i) for an
// open constraint and F e_i for a held one. A combination of its rows thus gives the change of
// every value and every multiplier at once, with no triangular solve.
#pragma once

#include "cpu/gram/reduction.hpp"

namespace drpinn {

class Tableau {
 public:
  Tableau(const Reduction& reduction, Arena& arena)
      : low(arena.take<double>(reduction.stride)),
        high(arena.take<double>(reduction.stride)),
        values(arena.take<double>(reduction.stride)),
        multipliers(arena.take<double>(reduction.stride)),
        side(arena.take<double>(reduction.stride)),
        reduction_(reduction),
        stride_(reduction.stride),
        capacity_(smaller(reduction.columns, reduction.shape.dim - reduction.equalities.rank())),
        rows_(arena.take<double>(Index{capacity_} * stride_)),
        open_(arena.take<double>(stride_)),
        heights_(arena.take<double>(stride_)),
        excused_(arena.take<double>(stride_)),
        change_(arena.take<double>(stride_)),
        column_(arena.take<double>(capacity_)),
        other_(arena.take<double>(capacity_)) {
    if (!low) return;  // the arena only measures
    fill(low, -kInfinity, stride_);
    fill(high, kInfinity, stride_);
    fill(values, 0.0, stride_);
  }

  void clear() {
    rank_ = 0;
    for (int i = 0; i < stride_; ++i) multipliers[i] = side[i] = excused_[i] = 0, open_[i] = 1;
    copy(reduction_.diagonal.data(), heights_, stride_);
  }

  // Until no open constraint is violated by more than `tolerance`. False if it cannot tell how.
  bool solve(double tolerance) {
    for (int step = 0; step < 20 + 6 * stride_; ++step) {
      const int worst = steepest(tolerance);
      if (worst < 0) return true;
      if (!enforce(worst, tolerance)) return false;
    }
    return false;
  }

  // Changes the multipliers so that held constraints lose the errors in their `values`, and says by
  // what.
  const double* correct() {
    for (int i = 0; i < stride_; ++i) change_[i] = side[i] == 0 ? 0 : values[i] - target(i);
    products(rows_, rank_, stride_, change_, stride_, column_);
    fill(change_, 0.0, stride_);
    combine(change_, 1, column_, rank_, RowsOf{rows_, stride_}, stride_);
    for (int i = 0; i < stride_; ++i) multipliers[i] += (1 - open_[i]) * change_[i];
    return change_;
  }

  struct Errors {
    double held, open, multiplier;  // the largest: off its target, violation, and of the wrong sign
  };

  Errors errors() const {
    Register held = splat(0);
    Register open = held;
    Register multiplier = held;
    const auto most = [](Register a, Register b) { return select(greater(a, b), a, b); };
    for (int i = 0; i < stride_; i += kLanes) {
      const Register above = at(values, i) - at(high, i);
      const Register below = at(low, i) - at(values, i);
      const Register off = select(greater(at(side, i), splat(0)), above,
                                  select(greater(splat(0), at(side, i)), below, splat(0)));
      held = most(held, most(off, -off));
      open = most(open, most(above, below));
      multiplier = most(multiplier, select(greater(at(high, i), at(low, i)),
                                           -at(side, i) * at(multipliers, i), splat(0)));
    }
    return {largest_lane(held), largest_lane(open), largest_lane(multiplier)};
  }

  // Whether each constraint holds to `kRowTolerance` of its own value.
  bool meets_limits() const {
    Register most = splat(0);
    for (int i = 0; i < stride_; i += kLanes) {
      const Register excess = larger(at(values, i) - at(high, i), at(low, i) - at(values, i));
      most = larger(most, excess - kRowTolerance * magnitude(at(values, i)));
    }
    return largest_lane(most) == 0;
  }

  // Holds those that are tight at no multiplier too, for the derivative's sake.
  template <class IsTight>
  void hold_tight(IsTight is_tight) {
    for (int i = 0; i < reduction_.columns && rank_ < capacity_; ++i) {
      if (side[i] != 0 || heights_[i] < kDependent || !is_tight(i, -violation(i))) continue;
      if (direct(i) < kDependent) continue;
      hold(i, values[i] - high[i] >= low[i] - values[i] ? 1 : -1);
    }
  }

  double violation(int i) const { return larger(values[i] - high[i], low[i] - values[i]); }
  double target(int i) const { return side[i] > 0 ? high[i] : low[i]; }

  // How far beyond the tolerance a dependent constraint may be, through the errors of those held.
  static constexpr double kLeeway = 16;

  // For each column: its limits, its normal times z, its signed multiplier, and the side on which
  // it is held (1 for high, -1 for low, 0 for neither).
  double *const low, *const high, *const values, *const multipliers, *const side;

 private:
  // A Gram matrix cannot tell a smaller squared height from zero.
  static constexpr double kDependent = 1e-9;
  // Keeps nearly dependent constraints from all looking the most urgent.
  static constexpr double kLeastHeight = 1e-3;

  static Register& at(double* v, int i) { return *reinterpret_cast<Register*>(v + i); }
  double* row(int j) const { return rows_ + Index{j} * stride_; }

  // The violated constraint that would move the point farthest, or -1.
  int steepest(double tolerance) const {
    Register best = splat(0);
    Register where = splat(-1);
    Register index = lane_numbers();
    const double unit = 1 / larger(tolerance, DBL_MIN);
    for (int i = 0; i < stride_; i += kLanes, index += kLanes) {
      const Register above = at(values, i) - at(high, i);
      const Register below = at(low, i) - at(values, i);
      const Register excess =
          (select(greater(above, below), above, below) - at(excused_, i)) * unit;
      const Register score =
          at(open_, i) * excess * excess * reciprocal(at(heights_, i) + kLeastHeight);
      const Register counted = select(greater(excess, splat(1)), score, splat(0));
      const auto better = greater(counted, best);
      best = select(better, counted, best);
      where = select(better, index, where);
    }
    double scores[kLanes], places[kLanes];
    store(best, scores);
    store(where, places);
    return static_cast<int>(places[std::max_element(scores, scores + kLanes) - scores]);
  }

  // Sets `change_` to the fall of each open value and the rise of each held multiplier, for a unit
  // of this constraint's multiplier. Returns its squared height.
  double direct(int entering) {
    const double* __restrict gram = reduction_.gram_row(entering);
    double* __restrict change = change_;
    for (int j = 0; j < rank_; ++j) column_[j] = row(j)[entering];
    for (int i = 0; i < stride_; i += kLanes) at(change, i) = at(open_, i) * load(gram + i);
    combine(change, -1, column_, rank_, RowsOf{rows_, stride_}, stride_);
    return rank_ < capacity_ ? change[entering] : 0;
  }

  // The held inequality whose multiplier reaches zero first, if one does within `step`, which it
  // cuts.
  int ratio_test(double direction, double least_rate, double& step) const {
    Register over = splat(0);
    for (int i = 0; i < stride_ && step <= DBL_MAX; i += kLanes) {
      const Register left = at(side, i) * (at(multipliers, i) + direction * step * at(change_, i));
      over = select(greater(over, left), left, over);
    }
    if (step <= DBL_MAX && !any(greater(splat(0), over))) return -1;
    int leaving = -1;
    for (int i = 0; i < stride_; ++i) {
      const double rate = -direction * side[i] * change_[i];
      const double multiplier = larger(side[i] * multipliers[i], 0.0);
      if (static_cast<int>(rate > least_rate) & static_cast<int>(multiplier < step * rate) &&
          low[i] != high[i]) {
        step = multiplier / rate;
        leaving = i;
      }
    }
    return leaving;
  }

  bool enforce(int entering, double tolerance) {
    const double direction = values[entering] > high[entering] ? 1 : -1;
    for (;;) {
      const double height = direct(entering);
      const double excess = larger(violation(entering), 0.0);
      const bool depends = height < kDependent;
      if (depends && multipliers[entering] == 0 && excess <= kLeeway * tolerance) {
        excused_[entering] = excess;
        return true;
      }
      double step = depends ? kInfinity : excess / height;
      const int leaving = ratio_test(direction, depends ? 1e-5 : 0, step);
      if (depends && leaving < 0) return false;
      for (int i = 0; i < stride_; i += kLanes) {
        const Register moved = direction * step * at(change_, i);
        const Register opened = moved * at(open_, i);
        at(values, i) -= opened;
        at(multipliers, i) += moved - opened;
      }
      multipliers[entering] += direction * step;
      if (leaving < 0) return hold(entering, direction), true;
      release(leaving);
    }
  }

  // After `direct`.
  void hold(int entering, double direction) {
    const double scale = 1 / sqrt(change_[entering]);
    for (int j = 0; j < rank_; ++j) row(j)[entering] = 0;
    double* added = row(rank_++);
    for (int i = 0; i < stride_; i += kLanes) {
      const Register entry = at(added, i) = scale * at(change_, i);
      at(heights_, i) -= entry * entry * at(open_, i);
    }
    added[entering] = scale;
    side[entering] = direction, open_[entering] = heights_[entering] = 0;
    values[entering] = target(entering);
  }

  // A reflection of the rows leaves this column in the last alone, and that row is dropped.
  void release(int leaving) {
    const int last = --rank_;
    for (int j = 0; j <= last; ++j) column_[j] = row(j)[leaving];
    const double norm = copysign(length(column_, last + 1), column_[last]);
    column_[last] += norm;
    fill(change_, 0.0, stride_);
    combine(change_, 1 / (norm * column_[last]), column_, last + 1, RowsOf{rows_, stride_},
            stride_);
    for (int j = 0; j <= last; ++j) add_scaled(row(j), -column_[j], change_, stride_);
    for (int i = 0; i < stride_; ++i) heights_[i] += open_[i] * row(last)[i] * row(last)[i];
    side[leaving] = multipliers[leaving] = 0, open_[leaving] = 1,
    heights_[leaving] = 1 / (norm * norm);
    const double* gram = reduction_.gram_row(leaving);
    for (int i = 0; i < stride_; ++i) change_[i] = (1 - open_[i]) * gram[i];
    products(rows_, rank_, stride_, change_, stride_, other_);
    for (int j = 0; j < rank_; ++j) row(j)[leaving] = other_[j];
  }

  const Reduction& reduction_;
  const int stride_, capacity_;
  int rank_ = 0;
  // `open_` is 1 where a constraint is not held, and `heights_` are squared distances from the
  // span.
  double *const rows_, *const open_, *const heights_, *const excused_, *const change_;
  double *const column_, *const other_;
};

}  // namespace drpinn

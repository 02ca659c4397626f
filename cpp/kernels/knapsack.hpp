// A box and one row a, as in the capped simplex or a budget. The answer is clip(z - τ a) for the τ
// at which the row holds. Safeguarded Newton steps find it in a few passes over the coordinates.
#pragma once

#include "kernels/constraints.hpp"

namespace drpinn {

class Knapsack {
 public:
  // The row is constraint 0 of `limits`, and the bounds follow it.
  DR_FN Knapsack(Shape s, const double* row, const Limits& limits)
      : shape_(s),
        dim_(s.dim),
        row_(row),
        low_(limits.low + 1),
        high_(limits.high + 1),
        limits_(limits) {}

  // Moves z to the set, and lists its face if there is room for one. If the set is empty, z is the
  // corner that comes closest.
  DR_LARGE Fault solve(double* z, int* face) {
    Fault fault = Fault::none;
    const double precision = (8 + sqrt(static_cast<double>(dim_))) * kEpsilon;
    double tau = 0;
    Level level = measure(z, tau);
    const double target = smaller(larger(level.sum, limits_.low[0]), limits_.high[0]);
    const double gap = smaller(limits_.high[0] - level.sum, level.sum - limits_.low[0]);
    const bool is_tight = gap <= precision * level.size;
    double left = -kInfinity;
    double right = kInfinity;
    for (int step = 0;; ++step, level = measure(z, tau)) {
      const double excess = level.sum - target;
      if (fabs(excess) <= precision * level.size) break;
      if (step == kMostSteps || !(fabs(excess) <= DBL_MAX)) return Fault::no_convergence;
      (excess > 0 ? left : right) = tau;
      double next = level.slope > 0 ? tau + excess / level.slope : tau;
      if (level.slope > 0 && fabs(next - tau) <= 64 * kEpsilon * fabs(tau)) {
        left = right = tau;
      } else if (left < -DBL_MAX || right > DBL_MAX) {
        if (level.slope == 0) next = past_next_breakpoint(z, tau, excess);
        if (std::isnan(next)) {
          fault = Fault::empty;
          break;
        }
        if (step > kPatience && fabs(next - tau) < fabs(tau)) next = tau + copysign(tau, excess);
      } else if (!(next > left && next < right)) {
        next = left / 2 + right / 2;
      }
      tau = next;
      if (tau > left && tau < right) continue;
      // τ has no digits left, so it becomes the new origin.
      add_scaled(z, -tau, row_, dim_);
      travelled_ += fabs(tau);
      tau = 0, left = -kInfinity, right = kInfinity;
    }
    add_scaled(z, -tau, row_, dim_);
    travelled_ += fabs(tau);
    if (face) list_face(z, is_tight, face);
    for (int i = 0; i < dim_; ++i) z[i] = smaller(larger(z[i], low_[i]), high_[i]);
    return fault;
  }

  // Whether the error in the answer z is likely to be under `bound`. The rounding of a long way is
  // harmless if it moves all the free variables alike.
  DR_FN bool is_within(const double* z, double bound) const {
    if (kEpsilon * travelled_ <= bound) return true;
    double entry = 0;
    for (int i = 0; i < dim_; ++i) {
      if (row_[i] == 0 || z[i] == low_[i] || z[i] == high_[i]) continue;
      if (entry != 0 && fabs(row_[i]) != entry) return false;
      entry = fabs(row_[i]);
    }
    return true;
  }

 private:
  static constexpr int kMostSteps = 400;
  static constexpr int kPatience = 24;  // steps from one side, after which τ at least doubles

  struct Level {
    double sum, slope, size;  // a·y, the rate at which it falls, and the sum of its terms' sizes
  };

  DR_FN Level measure(const double* __restrict z, double tau) const {
    const double* __restrict row = row_;
    const double* __restrict low = low_;
    const double* __restrict high = high_;
    double sum = 0;
    double slope = 0;
    double size = 0;
    DR_SUM(sum, slope, size)
    for (int i = 0; i < dim_; ++i) {
      const double moved = z[i] - tau * row[i];
      const double clipped = smaller(larger(moved, low[i]), high[i]);
      const double term = row[i] * clipped;
      sum += term;
      size += fabs(term);
      slope += clipped == moved ? row[i] * row[i] : 0.0;
    }
    return {sum, slope, size};
  }

  // The Newton step from where the next variable comes off its bound, or NaN if none ever does.
  DR_FN double past_next_breakpoint(const double* z, double tau, double excess) const {
    double nearest = kInfinity;
    double next = NAN;
    for (int i = 0; i < dim_; ++i) {
      if (row_[i] == 0 || low_[i] == high_[i]) continue;
      const double moved = z[i] - tau * row_[i];
      const double way = (moved - (moved > high_[i] ? high_[i] : low_[i])) / row_[i];
      if ((way > 0) != (excess > 0) || !(fabs(way) < nearest)) continue;
      nearest = fabs(way);
      next = tau + way + excess / (row_[i] * row_[i]);
    }
    return next;
  }

  // From the point before it is clipped. The row needs one free variable to be independent, so at
  // a vertex the bound that is held most lightly is left out.
  DR_FN void list_face(const double* z, bool is_tight, int* face) const {
    int movable = 0;
    for (int i = 0; i < dim_; ++i) {
      movable |= static_cast<int>(z[i] > low_[i]) & static_cast<int>(z[i] < high_[i]) &
                 static_cast<int>(row_[i] != 0);
    }
    int spared = -1;
    double lightest = kInfinity;
    for (int i = 0; is_tight && movable == 0 && i < dim_; ++i) {
      const double load = larger(z[i] - high_[i], low_[i] - z[i]) / fabs(row_[i]);
      if (load < lightest && row_[i] != 0) lightest = load, spared = i;
    }
    int size = 0;
    if (is_tight && (movable != 0 || spared >= 0)) face[size++] = 0;
    for (int i = 0; i < dim_ && size < dim_; ++i) {
      face[size] = face_entry(shape_, i + 1, z[i] <= low_[i]);
      size += (static_cast<int>(z[i] <= low_[i]) | static_cast<int>(z[i] >= high_[i])) &
              static_cast<int>(i != spared);
    }
    fill(face + size, -1, dim_ - size);
  }

  Shape shape_;
  int dim_;
  const double *row_, *low_, *high_;
  const Limits& limits_;
  double travelled_ = 0;
};

}  // namespace drpinn

// The linear part of an intersection, in the coordinates z = L'y in which its metric L L' is the
// identity. Constraint c reads low[c] <= normal(c) · z <= high[c], with a unit normal. The bounds
// stay axes unless the metric is dense.
#pragma once

#include "kernels/exact_sum.hpp"
#include "kernels/metric.hpp"
#include "kernels/tolerances.hpp"

namespace drpinn {

DR_FN int most_rows(Shape s) { return s.metric || s.rotated ? constraint_count(s) : given_rows(s); }

// What depends on the matrices alone.
template <int D>
class Normals {
 public:
  DR_FN Normals(Shape s, Arena& arena)
      : parts(s),
        metric(s, arena),
        dim_{s.dim},
        rows_(arena.take<double>(Index{most_rows(s)} * s.dim)),
        scale_(arena.take<double>(constraint_count(s))) {}

  // With the given metric. A matrix that is where it was at the last call is not worked on again.
  DR_FN Outcome bind(Parameters set) {
    const Shape s = parts.shape;
    parts.set = set;
    if (!is_given_metric_ || set[part::metric] != bound_metric_) {
      const Outcome outcome = bind_metric();
      if (outcome.failed()) return outcome;
    }
    for (int number = 0; number < kBlocks; ++number) {
      const Block block = block_of(s, number);
      const double* matrix = set[block.matrix];
      if (block.rows == 0 || matrix == bound_[number]) continue;
      if (!all_finite(matrix, Index{block.rows} * dim_)) return {Fault::not_finite, block.matrix};
      transform(block);
      bound_[number] = matrix;
    }
    return {};
  }

  // With whatever `metric` holds now.
  DR_LARGE void transform() {
    for (int number = 0; number < kBlocks; ++number) transform(block_of(parts.shape, number));
    transform_bounds();
  }
  DR_FN void forget_metric() { is_given_metric_ = false; }

  DR_FN int rows() const { return count_; }  // the constraints after them are axes
  DR_FN const double* row(int c) const { return rows_ + Index{c} * dim_; }
  DR_FN double value(int c, const double* z) const {
    return c < count_ ? dot(row(c), z, dim_) : z[c - count_];
  }
  // From the caller's units; 0 for a zero row.
  DR_FN double scale(int c) const { return scale_[c]; }
  DR_FN double noise() const { return kNoise / 8 * metric.amplification(); }  // in a normal

  Parts parts;
  Metric<D> metric;

 private:
  DR_LARGE Outcome bind_metric() {
    const double* given = parts.set[part::metric];
    is_given_metric_ = false;
    metric.clear();
    if (parts.shape.metric) {
      if (!all_finite(given, Index{dim_} * dim_)) return {Fault::not_finite, part::metric};
      const double floor =
          2 * smaller<double>(parts.metric_rounding(), FLT_EPSILON) + dim_ * kEpsilon;
      if (!metric.factor(GivenMetric{given, dim_}, true, floor)) {
        return {Fault::not_definite, part::metric};
      }
    }
    transform_bounds();
    fill<const double*>(bound_, nullptr, kBlocks);
    is_given_metric_ = true, bound_metric_ = given;
    return {};
  }

  DR_FN void transform(Block block) {
    for (int j = 0; j < block.rows; ++j) {
      copy(parts.set[block.matrix] + Index{j} * dim_, rows_ + Index{block.first + j} * dim_, dim_);
      normalize(block.first + j);
    }
  }

  DR_LARGE void transform_bounds() {
    const int given = given_rows(parts.shape);
    count_ = metric.is_dense() ? constraint_count(parts.shape) : given;
    for (int c = given; c < count_; ++c) {
      for (int i = 0; i < dim_; ++i) rows_[Index{c} * dim_ + i] = i == c - given ? 1 : 0;
      normalize(c);
    }
    for (int c = count_; c < constraint_count(parts.shape); ++c) scale_[c] = metric.root(c - given);
  }

  DR_FN void normalize(int c) {
    double* normal = rows_ + Index{c} * dim_;
    metric.normal_to_z(normal);
    const double norm = length(normal, dim_);
    const double scale = scale_[c] = norm >= DBL_MIN ? 1 / norm : 0;
    for (int i = 0; i < dim_; ++i) normal[i] *= scale;
  }

  Dimension<D> dim_;
  double *rows_, *scale_;
  int count_ = 0;
  const double *bound_[kBlocks] = {}, *bound_metric_ = nullptr;
  bool is_given_metric_ = false;
};

// What depends on the right-hand sides too.
class Limits {
 public:
  DR_FN Limits(Shape s, Arena& arena)
      : low(arena.take<double>(constraint_count(s))),
        high(arena.take<double>(constraint_count(s))) {}

  template <int D>
  DR_FN Outcome bind(const Parts& parts, const Normals<D>& normals) {
    const Shape s = parts.shape;
    contradictory = false;
    for (int number = 0; number < kBlocks; ++number) {
      const Block block = block_of(s, number);
      for (int j = 0; j < block.rows; ++j) {
        const double limit = parts.set[block.limits()][j];
        if (number < 2 ? std::isnan(limit) : !(fabs(limit) <= DBL_MAX)) {
          return {Fault::not_finite, block.limits()};
        }
        const int c = block.first + j;
        put(parts, c, number < 2 ? -kInfinity : limit, limit, normals.scale(c));
      }
    }
    for (int i = 0, c = given_rows(s); s.bounded && i < s.dim; ++i, ++c) {
      const double from = parts.set[part::lower][i];
      const double to = parts.set[part::upper][i];
      if (std::isnan(from) || std::isnan(to))
        return {Fault::bad_bounds, std::isnan(from) ? part::lower : part::upper};
      put(parts, c, from, to, normals.scale(c));
    }
    for (int j = 0; j < pinned_count; ++j) low[pinned[j]] = high[pinned[j]];
    return {};
  }

  // The limits of `base` on the step from y, without the rounding of a difference.
  template <int D>
  DR_LARGE void recenter(const Limits& base, const Normals<D>& normals, const double* y) {
    const Parts& parts = normals.parts;
    for (int c = 0; c < constraint_count(parts.shape); ++c) {
      ExactSum at_y;
      parts.for_each_entry(c, [&](int i, double entry) { at_y.add_product(-entry, y[i]); });
      const auto from_y = [&](double limit) {
        ExactSum room = at_y;
        room.add(limit);
        return room.value() * normals.scale(c);
      };
      high[c] = base.high[c] > DBL_MAX ? kInfinity : from_y(parts.high(c)) + base.widening(c);
      low[c] = base.low[c] == base.high[c] ? high[c]
               : base.low[c] < -DBL_MAX    ? -kInfinity
                                           : from_y(parts.low(c)) - base.widening(c);
    }
    origin = y, widenings_ = base.widenings_;
  }

  // The limits of `base`, each moved outwards by its own amount.
  DR_FN void widen(const Limits& base, const double* amounts, int count) {
    for (int c = 0; c < count; ++c)
      low[c] = base.low[c] - amounts[c], high[c] = base.high[c] + amounts[c];
    widenings_ = amounts;
  }
  DR_FN double widening(int c) const { return widenings_ ? widenings_[c] : 0; }

  double *low, *high;
  bool contradictory = false;
  const double* origin = nullptr;  // in the caller's coordinates, if it is not their own
  const int* pinned = nullptr;     // inequalities that are to hold as equalities
  int pinned_count = 0;

 private:
  DR_FN void put(const Parts& parts, int c, double from, double to, double scale) {
    low[c] = from * scale, high[c] = to * scale;
    if (scale > 0 && from <= to && low[c] <= DBL_MAX && high[c] >= -DBL_MAX) return;
    if (scale > 0) {
      low[c] = high[c];
    } else {
      low[c] = -kInfinity, high[c] = kInfinity;
    }
    const bool holds = scale > 0 ? bounds_touch(parts, c) : zero_row_holds(parts, c);
    contradictory = contradictory || !holds;
  }

  // Boxes that touch may cross by rounding.
  DR_LARGE static bool bounds_touch(const Parts& parts, int c) {
    const double from = parts.low(c);
    const double to = parts.high(c);
    const double rounding = parts.limit_rounding(c);
    return from > to && from <= DBL_MAX && to >= -DBL_MAX &&
           (from - to <= 2 * rounding * fabs(to) ||
            is_rounded_zero(fabs(from) + fabs(to), rounding, unit_of(parts)));
  }

  DR_LARGE static bool zero_row_holds(const Parts& parts, int c) {
    if (parts.low(c) <= 0 && parts.high(c) >= 0) return true;
    const double rounding = parts.limit_rounding(c);
    if (!is_rounded_zero(parts.high(c), rounding, 1)) return false;
    // It has no entries to measure its limit by, so the other constraints' serve.
    double unit = 0;
    for (int other = 0; other < constraint_count(parts.shape) && unit < 1; ++other) {
      unit = larger(unit, parts.axis(other) >= 0 ? 1 : max_abs(parts.row(other), parts.shape.dim));
    }
    return unit == 0 || is_rounded_zero(parts.high(c), rounding, unit);
  }

  const double* widenings_ = nullptr;
};

}  // namespace drpinn

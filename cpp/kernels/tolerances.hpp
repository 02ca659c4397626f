// What counts as rounding in an intersection. Both questions are decided here, for each row from
// its own entries, limit and dtype, and in the caller's units:
//
//   Uncertainty   how far the caller's own rounding may have moved a row, which excuses a clash
//   RowCheck      how far our arithmetic may leave an answer outside a row
#pragma once

#include "kernels/parts.hpp"

namespace drpinn {

// What each rounding of the caller's numbers may have become, by the time that they arrive.
constexpr double kRoundings = 3;

// No rounded zero is taken to come from larger numbers, or far points would excuse any clash.
constexpr double kLargestUnit = 1e6;

// Whether a number may be what is left of terms of the size `unit` that should have cancelled.
DR_FN bool is_rounded_zero(double value, double rounding, double unit) {
  return fabs(value) <= (rounding + 16 * kEpsilon) * unit;
}

// The size of the set's numbers, as limits over the lengths of their rows, but at most 1. A row
// that its limit dwarfs may be dust, and says nothing.
DR_LARGE double unit_of(const Parts& parts) {
  double unit = parts.shape.round ? max_abs(parts.set[part::axes], parts.shape.dim) : 0;
  for (int c = 0; c < constraint_count(parts.shape) && unit < 1; ++c) {
    const double norm = parts.axis(c) >= 0 ? 1 : max_abs(parts.row(c), parts.shape.dim);
    const double limits[] = {fabs(parts.low(c)), fabs(parts.high(c))};
    for (const double limit : limits) {
      if (norm > 0 && limit <= (parts.axis(c) >= 0 ? DBL_MAX : 1e5 * norm))
        unit = larger(unit, limit / norm);
    }
  }
  return smaller(unit, 1.0);
}

// How far a single constraint keeps every point of the set from the origin.
DR_LARGE double remoteness_of(const Parts& parts) {
  double most = 0;
  for (int c = 0; c < constraint_count(parts.shape) && most < kLargestUnit; ++c) {
    const double norm = parts.axis(c) >= 0 ? 1 : max_abs(parts.row(c), parts.shape.dim);
    if (norm > 0) most = larger(most, larger(parts.low(c), -parts.high(c)) / norm);
  }
  return smaller(most, kLargestUnit);
}

// The size of a point, masks apart.
DR_FN double size_of_point(const double* x, int dim) {
  double most = 0;
  for (int i = 0; i < dim; ++i) most = fabs(x[i]) > 1e12 ? most : larger(most, fabs(x[i]));
  return smaller(most, kLargestUnit);
}

class Uncertainty {
 public:
  // `sizes` are the magnitudes of the coordinates at which the rows are judged, and x is the point
  // to be projected. It gives a float64 zero a scale where the set has none.
  DR_FN Uncertainty(const Parts& parts, const double* sizes, const double* x)
      : parts_(parts),
        sizes_(sizes),
        unit_(unit_of(parts)),
        point_size_(size_of_point(x, parts.shape.dim)),
        floor_(smaller(max_abs(sizes, parts.shape.dim), 1.0)),
        least_reach_(larger(larger(floor_, unit_),
                            larger(smaller(point_size_, 1.0), remoteness_of(parts)))) {}

  // From the rounding of each entry and of the limit.
  DR_FN static double entrywise(const Parts& parts, const double* sizes, int c) {
    double terms = 0;
    parts.for_each_entry(c, [&](int i, double entry) { terms += fabs(entry) * sizes[i]; });
    return (kRoundings * parts.limit_rounding(c) + 8 * kEpsilon) * terms;
  }

  // Also from entries and limits that are rounded zeros.
  DR_LARGE double of(int c, double side) const {
    double norm = 0;
    double reach = least_reach_;
    parts_.for_each_entry(c, [&](int i, double entry) {
      norm += fabs(entry);
      reach = larger(reach, sizes_[i]);
    });
    const double rounding = parts_.limit_rounding(c);
    const double limit = side > 0 ? parts_.high(c) : parts_.low(c);
    double zero = 0;
    if (is_rounded_zero(limit, rounding, norm * unit_) ||
        is_rounded_zero(limit, kEpsilon, norm * point_size_)) {
      zero = 2 * fabs(limit) + (parts_.axis(c) < 0 ? rounding * norm * floor_ : 0);
    }
    return entrywise(parts_, sizes_, c) + zero + 16 * kEpsilon * norm * reach;
  }

 private:
  const Parts& parts_;
  const double* sizes_;
  double unit_, point_size_, floor_;
  double least_reach_;  // the size of the terms that a float64 limit may have been summed from
};

// Of a row's own terms. A search whose normals are the given rows, scaled, may vouch for an answer
// itself where each holds to this share of its limit.
constexpr double kRowTolerance = 1e-12;

// Holds y, the answer for x, against the rows as they were given.
template <int D>
class RowCheck {
 public:
  DR_FN RowCheck(const Parts& parts, const double* x, const double* y)
      : parts_(parts),
        dim_{parts.shape.dim},
        x_(x),
        y_(y),
        tolerance_(parts.shape.single ? 100 * kRowTolerance : kRowTolerance) {}

  // `excused(c)` is the violation that a clash by rounding has left there. `values` is scratch.
  template <class Excused>
  DR_FN bool passes(double* values, Excused excused) const {
    return rows_pass(0, values, excused) && rows_pass(1, values, excused) &&
           equalities_pass(values, excused) && bounds_pass(excused);
  }

  template <class Excused>
  DR_FN bool equalities_pass(double* values, Excused excused) const {
    return all_finite(y_, dim_) && rows_pass(2, values, excused) && rows_pass(3, values, excused);
  }

  // Whether a violation of this size, or this much slack, is within the arithmetic's rounding.
  DR_LARGE bool allows(int c, double amount) const {
    if (largest_ < 0) largest_ = max_abs(y_, dim_);
    const int first = larger(parts_.axis(c), 0);
    const double one = 1;
    const double* row = parts_.axis(c) < 0 ? parts_.row(c) : &one;
    const int count = parts_.axis(c) < 0 ? static_cast<int>(dim_) : 1;
    const double *x = x_ + first, *y = y_ + first, largest = largest_;
    double terms = 0;
    double norm = 0;
    DR_SUM(terms, norm)
    for (int i = 0; i < count; ++i) {
      // A variable that ends at zero keeps the rounding of the way from x.
      terms += fabs(row[i]) * (fabs(y[i]) + smaller(fabs(x[i]), largest) / 16);
      norm += fabs(row[i]);
    }
    for (int i = 0; parts_.origin && i < count; ++i)
      terms += fabs(row[i] * parts_.origin[first + i]);
    const double rest = amount - tolerance_ * terms;
    return rest <= kNoise * norm * smaller(largest_, 1.0) ||
           rest <= kNoise * norm * smaller(least_number(), 1.0);
  }

  // The least of x's coordinates and the rows' distances, zeros apart. It is the scale by which an
  // answer at the origin is judged.
  DR_LARGE double least_number() const {
    if (least_ == 0 && parts_.origin) least_ = max_abs(parts_.origin, dim_);
    if (least_ > 0) return least_;
    least_ = kInfinity;
    const auto meet = [&](double value) { least_ = value > 0 ? smaller(value, least_) : least_; };
    for (int i = 0; i < dim_; ++i) meet(fabs(x_[i]));
    for (int c = 0; c < constraint_count(parts_.shape); ++c) {
      const double norm = parts_.axis(c) >= 0 ? 1 : max_abs(parts_.row(c), dim_);
      if (norm > 0) meet(fabs(parts_.low(c)) / norm), meet(fabs(parts_.high(c)) / norm);
    }
    // Where all numbers are large, as in a cone seen from afar, that is no excuse.
    return least_ = smaller(least_, 1.0);
  }

 private:
  template <class Excused>
  DR_FN bool rows_pass(int number, double* values, Excused excused) const {
    const Block block = block_of(parts_.shape, number);
    const double* limits = parts_.set[block.limits()];
    products(parts_.set[block.matrix], block.rows, dim_, y_, dim_, values);
    for (int j = 0, c = block.first; j < block.rows; ++j, ++c) {
      const double excess = number < 2 ? values[j] - limits[j] : fabs(values[j] - limits[j]);
      if (!(excess <= tolerance_ * fabs(limits[j])) && !allows(c, excess - excused(c)))
        return false;
    }
    return true;
  }

  template <class Excused>
  DR_FN bool bounds_pass(Excused excused) const {
    for (int i = 0, c = given_rows(parts_.shape); parts_.shape.bounded && i < dim_; ++i, ++c) {
      const double upper = parts_.high(c);  // which prevails where boxes cross
      const double excess = larger(y_[i] - upper, smaller(parts_.low(c), upper) - y_[i]);
      if (excess > tolerance_ * fabs(y_[i]) && !allows(c, excess - excused(c))) return false;
    }
    return true;
  }

  const Parts& parts_;
  Dimension<D> dim_;
  const double *x_, *y_;
  double tolerance_;
  mutable double largest_ = -1, least_ = 0;
};

}  // namespace drpinn

// The linear part of an intersection, in the coordinates z = L'y in which its metric L L' is the
// identity. Constraint c reads low[c] <= normal(c) · z <= high[c], with a unit normal. The rows of
// G come first, then those of E, then the bounds, which stay axes unless the metric is dense.
#pragma once

#include "kernels/rows.hpp"

namespace drpinn {

// The parameters of an intersection, any of which may be absent.
namespace part {
enum : std::uint8_t { G, h, E, e, lower, upper, metric, axes, rotation, center, rounding };
}

// The relative error of the caller's numbers.
DR_FN double rounding_of(Parameters set, Shape shape) {
  return set[part::rounding] ? set[part::rounding][0] : shape.single ? FLT_EPSILON : kEpsilon;
}

template <int D>
class Metric {
 public:
  DR_FN Metric(Shape s, Arena& arena)
      : dim_{s.dim},
        factor_(arena, s.metric || s.rotated ? Index{s.dim} * s.dim : 0),
        root_(arena, s.dim),
        inverse_(arena, s.dim) {}

  DR_FN bool is_identity() const { return form_ == Form::identity; }
  DR_FN bool is_dense() const { return form_ == Form::dense; }
  DR_FN double root(int i) const { return is_identity() ? 1 : root_[i]; }
  DR_FN void clear() { form_ = Form::identity; }

  // Of the symmetric matrix `entry(i, j)`. False unless each pivot keeps `floor` of its entry.
  template <class Entry>
  DR_FN bool factor(Entry entry, bool may_be_dense, double floor) {
    form_ = Form::diagonal;
    for (int i = 0; may_be_dense && i < dim_; ++i) {
      for (int j = 0; j < i; ++j) {
        row(i)[j] = entry(i, j);
        if (row(i)[j] != 0) form_ = Form::dense;
      }
    }
    for (int i = 0; i < dim_; ++i) {
      const double diagonal = entry(i, i);
      double pivot = diagonal;
      if (is_dense()) {
        substitute(row(i), i);
        pivot -= dot(row(i), row(i), i);
      }
      if (!(pivot > floor * diagonal && pivot > 0 && pivot <= DBL_MAX)) return false;
      root_[i] = sqrt(pivot);
      inverse_[i] = 1 / root_[i];
    }
    return true;
  }

  // About how much the change of coordinates amplifies rounding errors.
  DR_FN double amplification() const {
    double most = 1;
    for (int i = 0; is_dense() && i < dim_; ++i)
      most = larger(most, length(row(i), i) * inverse_[i]);
    return most;
  }

  // In place: a point to z and back, and a normal to z.
  DR_FN void point_to_z(double* v) const {
    if (is_identity()) return;
    if (!is_dense()) return scale(v, root_);
    for (int i = 0; i < dim_; ++i) {
      add_scaled(v, v[i], row(i), i);
      v[i] *= root_[i];
    }
  }

  DR_FN void point_from_z(double* v) const {
    if (is_identity()) return;
    if (!is_dense()) return scale(v, inverse_);
    for (int i = dim_ - 1; i >= 0; --i) {
      v[i] *= inverse_[i];
      add_scaled(v, -v[i], row(i), i);
    }
  }

  DR_FN void normal_to_z(double* v) const {
    if (is_identity()) return;
    if (!is_dense()) return scale(v, inverse_);
    substitute(v, dim_);
  }

 private:
  enum class Form : std::uint8_t { identity, diagonal, dense };

  DR_FN double* row(int i) { return factor_ + Index{i} * dim_; }
  DR_FN const double* row(int i) const { return factor_ + Index{i} * dim_; }

  DR_FN void scale(double* v, const double* factors) const {
    for (int i = 0; i < dim_; ++i) v[i] *= factors[i];
  }

  DR_FN void substitute(double* v, int count) const {
    for (int i = 0; i < count; ++i) v[i] = (v[i] - dot(row(i), v, i)) * inverse_[i];
  }

  Dimension<D> dim_;
  Buffer<double, D * D> factor_;  // below the diagonal
  Buffer<double, D> root_, inverse_;
  Form form_ = Form::identity;
};

// A metric counts by its symmetric part, or is the identity.
struct GivenMetric {
  const double* entries;
  int dim;

  DR_FN double operator()(int i, int j) const {
    if (!entries) return i == j ? 1 : 0;
    return entries[Index{i} * dim + j] / 2 + entries[Index{j} * dim + i] / 2;
  }

  DR_FN void times(const double* v, double* out) const {
    if (!entries) return copy(v, out, dim);
    products(entries, dim, dim, v, dim, out);
    combine(out, 1, v, dim, RowsOf{entries, dim}, dim);
    for (int i = 0; i < dim; ++i) out[i] /= 2;
  }
};

// What depends on the matrices alone.
template <int D>
class Normals {
 public:
  DR_FN static int given_rows(Shape s) { return s.count + s.equalities; }
  DR_FN static int constraints(Shape s) { return given_rows(s) + (s.bounded ? s.dim : 0); }
  DR_FN static int most_rows(Shape s) {
    return s.metric || s.rotated ? constraints(s) : given_rows(s);
  }

  DR_FN Normals(Shape s, Arena& arena)
      : metric(s, arena),
        shape_(s),
        dim_{s.dim},
        rows_(arena.take<double>(Index{most_rows(s)} * s.dim)),
        scale_(arena.take<double>(constraints(s))) {}

  // With the given metric.
  DR_FN Outcome bind(Parameters set) {
    if (!all_finite(set[part::G], Index{shape_.count} * dim_)) return {Fault::not_finite, part::G};
    if (!all_finite(set[part::E], Index{shape_.equalities} * dim_))
      return {Fault::not_finite, part::E};
    metric.clear();
    if (shape_.metric) {
      if (!all_finite(set[part::metric], Index{dim_} * dim_))
        return {Fault::not_finite, part::metric};
      const double floor =
          2 * smaller<double>(rounding_of(set, shape_), FLT_EPSILON) + dim_ * kEpsilon;
      if (!metric.factor(GivenMetric{set[part::metric], dim_}, true, floor)) {
        return {Fault::not_definite, part::metric};
      }
    }
    transform(set);
    return {};
  }

  // With whatever `metric` holds now.
  DR_LARGE void transform(Parameters set) {
    const int given = given_rows(shape_);
    count_ = metric.is_dense() ? constraints(shape_) : given;
    noise_ = kNoise / 8 * metric.amplification();
    for (int c = 0; c < count_; ++c) {
      double* normal = rows_ + Index{c} * dim_;
      if (c < shape_.count) {
        copy(set[part::G] + Index{c} * dim_, normal, dim_);
      } else if (c < given) {
        copy(set[part::E] + Index{c - shape_.count} * dim_, normal, dim_);
      } else {
        for (int i = 0; i < dim_; ++i) normal[i] = i == c - given ? 1 : 0;
      }
      metric.normal_to_z(normal);
      const double norm = length(normal, dim_);
      const double scale = scale_[c] = norm >= DBL_MIN ? 1 / norm : 0;
      for (int i = 0; i < dim_; ++i) normal[i] *= scale;
    }
    for (int c = count_; c < constraints(shape_); ++c) scale_[c] = metric.root(c - given);
  }

  DR_FN int rows() const { return count_; }  // the constraints after them are axes
  DR_FN const double* row(int c) const { return rows_ + Index{c} * dim_; }
  DR_FN double scale(int c) const {
    return scale_[c];
  }  // from the caller's units; 0 for a zero row
  DR_FN double noise() const { return noise_; }  // in a normal

  Metric<D> metric;

 private:
  Shape shape_;
  Dimension<D> dim_;
  double *rows_, *scale_;
  int count_ = 0;
  double noise_ = 0;
};

// What depends on the right-hand sides too.
class Limits {
 public:
  DR_FN Limits(Shape s, Arena& arena)
      : low(arena.take<double>(Normals<kDynamic>::constraints(s))),
        high(arena.take<double>(Normals<kDynamic>::constraints(s))),
        shape_(s) {}

  template <int D>
  DR_FN Outcome bind(Parameters set, const Normals<D>& normals) {
    contradictory = false;
    rounding = rounding_of(set, shape_);
    int c = 0;
    for (; c < shape_.count; ++c) {
      if (std::isnan(set[part::h][c])) return {Fault::not_finite, part::h};
      put(c, -kInfinity, set[part::h][c], normals.scale(c));
    }
    if (!all_finite(set[part::e], shape_.equalities)) return {Fault::not_finite, part::e};
    for (int k = 0; k < shape_.equalities; ++k, ++c)
      put(c, set[part::e][k], set[part::e][k], normals.scale(c));
    for (int i = 0; shape_.bounded && i < shape_.dim; ++i, ++c) {
      const double from = set[part::lower][i];
      const double to = set[part::upper][i];
      if (std::isnan(from) || std::isnan(to)) return {Fault::bad_bounds, part::lower};
      // Boxes that touch may cross by rounding.
      const bool touch = from > to && from - to <= 2 * rounding * fabs(to);
      put(c, touch ? to : from, to, normals.scale(c));
    }
    return {};
  }

  double *low, *high;
  double rounding = kEpsilon;
  bool contradictory = false;

 private:
  DR_FN void put(int c, double from, double to, double scale) {
    low[c] = scale > 0 ? from * scale : -kInfinity;
    high[c] = scale > 0 ? to * scale : kInfinity;
    const bool holds =
        scale > 0 ? from <= to && low[c] <= DBL_MAX && high[c] >= -DBL_MAX : from <= 0 && to >= 0;
    contradictory = contradictory || !holds;
  }

  Shape shape_;
};

// A face lists independent tight constraints, padded with -1. A lower bound is listed as its
// constraint plus the dimension.
DR_FN int face_width(Shape s) { return smaller(s.dim, Normals<kDynamic>::constraints(s)); }

DR_FN int face_entry(Shape s, int constraint, bool is_low) {
  return constraint + (is_low && constraint >= s.count + s.equalities ? s.dim : 0);
}

DR_FN int constraint_of(Shape s, int entry) {
  return entry >= s.count + s.equalities + s.dim ? entry - s.dim : entry;
}

}  // namespace drpinn

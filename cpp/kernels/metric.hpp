// Cholesky's factor of a metric, Q = L L'. In the coordinates z = L'y distances are Euclidean.
#pragma once

#include "kernels/rows.hpp"

namespace drpinn {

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
    amplification_ = 1;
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
      amplification_ = larger(amplification_, sqrt(diagonal) * inverse_[i]);
    }
    spread_ = larger(amplification_, max_abs(root_, dim_) * max_abs(inverse_, dim_));
    return true;
  }

  // About how much rounding errors grow on the way to z, and on the way there and back.
  DR_FN double amplification() const { return is_dense() ? amplification_ : 1; }
  DR_FN double spread() const { return is_identity() ? 1 : spread_; }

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
  double amplification_ = 1, spread_ = 1;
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

}  // namespace drpinn

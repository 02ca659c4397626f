// Independent constraints that are held tight. A bound that is an axis fixes its variable, and the
// other normals are factored over the free variables alone, so a change costs O(rows × dim).
#pragma once

#include "kernels/constraints.hpp"
#include "kernels/face_basis.hpp"

namespace drpinn {

template <int D>
class WorkingSet {
 public:
  DR_FN static int capacity(Shape s) { return smaller(s.dim, most_rows(s)); }

  DR_FN WorkingSet(Shape s, Arena& arena)
      : basis(arena, s.dim, capacity(s)),
        held(arena, capacity(s)),
        free(arena, s.dim),
        remainder(arena, s.dim),
        exchange(arena, capacity(s)),
        axis_exchange(arena, s.dim),
        dim_{s.dim},
        coordinates_(arena, capacity(s)),
        weights_(arena, s.dim) {}

  DR_FN void clear(const Normals<D>& normals) {
    normals_ = &normals;
    basis.clear();
    fill<double>(free, 1, dim_);
    fixed = 0;
  }

  DR_FN int rank() const { return basis.rank(); }
  DR_FN bool is_full() const { return rank() + fixed == dim_; }
  DR_FN RowsOf rows() const { return {normals_->row(0), dim_, held}; }

  // Writes v as `exchange` of the held rows, `axis_exchange` of the fixed axes, and an orthogonal
  // `remainder`, whose length it returns. Their rounding error is `amplified` times the usual.
  DR_FN double decompose(const double* v) {
    for (int i = 0; i < dim_; ++i) remainder[i] = free[i] > 0 ? v[i] : 0;
    const double height = basis.split(remainder, coordinates_);
    basis.solve(coordinates_, exchange);
    amplified = 1;
    for (int j = 0; j < rank(); ++j) amplified += fabs(exchange[j]);
    if (fixed > 0) {
      copy(v, axis_exchange, dim_);
      combine(axis_exchange, -1, exchange, rank(), rows(), dim_);
    }
    if (!is_full()) return height;
    fill<double>(remainder, 0, dim_);
    return 0;
  }

  // The same for a constraint's normal, but 0 if it depends on those held, up to the rounding of
  // their entries and of our arithmetic.
  DR_LARGE double resolve(int constraint) {
    const double height = decompose(normal(constraint));
    if (height <= normals_->noise() * (amplified + 8 * smaller(amplified, 64.0))) return 0;
    if (height > kRoundings * FLT_EPSILON * amplified * normals_->metric.spread()) return height;
    return height * height > blur_along_remainder(constraint) ? height : 0;
  }

  // Holds the constraint that `resolve` has just found independent.
  DR_FN void hold(int constraint, double height) {
    const int axis = constraint - normals_->rows();
    if (axis < 0) {
      held[rank()] = constraint;
      return basis.push(remainder, coordinates_, height);
    }
    if (rank() > 0) basis.drop_axis(axis, remainder, coordinates_, height);
    fix(axis);
  }

  // While no row is held.
  DR_FN void fix(int axis) {
    free[axis] = 0;
    ++fixed;
  }

  DR_FN void release_row(int slot) {
    basis.remove(slot, coordinates_);
    for (int j = slot; j < rank(); ++j) held[j] = held[j + 1];
  }

  DR_FN void release_axis(int axis) {
    for (int j = 0; j < rank(); ++j) coordinates_[j] = normals_->row(held[j])[axis];
    if (rank() > 0) basis.add_axis(axis, coordinates_, weights_);
    free[axis] = 1;
    --fixed;
  }

  // Moves z along the held normals by the least that puts each on its `target(constraint)`.
  template <class Target>
  DR_FN void settle(double* z, Target target) {
    for (int j = 0; j < rank(); ++j) {
      coordinates_[j] = target(held[j]) - dot(normals_->row(held[j]), z, dim_);
    }
    basis.solve_transposed(coordinates_);
    basis.add_combination(z, 1, coordinates_);
  }

  // Holds what a saved face lists.
  DR_LARGE void restore(const Normals<D>& normals, Shape s, const int* face) {
    clear(normals);
    const int size = face_size(face, face_width(s));
    for (int j = 0; s.bounded && j < size; ++j) {
      const int axis = constraint_of(s, face[j]) - normals.rows();
      if (axis >= 0) fix(axis);
    }
    for (int j = 0; j < size; ++j) {
      const int constraint = constraint_of(s, face[j]);
      if (constraint >= normals.rows()) continue;
      for (int i = 0; i < dim_; ++i) remainder[i] = free[i] * normals.row(constraint)[i];
      const double height = basis.split(remainder, coordinates_);
      if (height > 0) hold(constraint, height);
    }
  }

  FaceBasis<D> basis;
  Buffer<int, D> held;
  Buffer<double, D> free;  // 1 or 0 for each variable
  Buffer<double, D> remainder, exchange, axis_exchange;
  double amplified = 1;
  int fixed = 0;

 private:
  // How much of the last constraint's product with its remainder the rounding of the caller's
  // entries can explain. It goes entry by entry, so that the variables' units do not matter.
  DR_LARGE double blur_along_remainder(int constraint) {
    copy(remainder, weights_, dim_);
    normals_->metric.point_from_z(weights_);
    const double dust = 4 * kEpsilon * length(weights_, dim_);  // of entries that are rounded zeros
    double sum = 0;
    for (int j = -1; j < rank(); ++j) {
      const int c = j < 0 ? constraint : held[j];
      double terms = 0;
      double largest = 0;
      normals_->parts.for_each_entry(c, [&](int i, double a) {
        terms += fabs(a * weights_[i]);
        largest = larger(largest, fabs(a));
      });
      // Half precision is taken at its word, or rows a degree apart would count as one.
      const double rounding = smaller<double>(normals_->parts.matrix_rounding(c), FLT_EPSILON);
      sum += (rounding * terms + dust * largest) * normals_->scale(c) *
             (j < 0 ? 1 : fabs(exchange[j]));
    }
    return kRoundings * sum;
  }

  DR_FN const double* normal(int constraint) {
    const int axis = constraint - normals_->rows();
    if (axis < 0) return normals_->row(constraint);
    for (int i = 0; i < dim_; ++i) weights_[i] = i == axis ? 1 : 0;
    return weights_;
  }

  Dimension<D> dim_;
  Buffer<double, D> coordinates_, weights_;
  const Normals<D>* normals_ = nullptr;
};

}  // namespace drpinn

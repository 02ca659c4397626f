// The factorisation C = Q R of the independent columns that span a face, or its normal space,
// updated as columns come and go. All three active-set methods run on it.
#pragma once

#include "kernels/rows.hpp"

namespace drpinn {

template <int D>
class FaceBasis {
 public:
  DR_FN FaceBasis(Arena& arena, int dim, int capacity)
      : dim_{dim},
        capacity_{capacity},
        q_(arena, Index{capacity} * dim),
        r_(arena, Index{capacity} * capacity),
        inverse_diagonal_(arena, capacity) {}

  DR_FN int rank() const { return rank_; }
  DR_FN void clear() { rank_ = removals_ = 0; }
  // Drops the last columns. Their directions stay in `q` until the basis next changes.
  DR_FN void truncate(int rank) { rank_ = rank; }
  // One over the least height of a column: about how much a solve amplifies rounding errors.
  DR_FN double conditioning() const {
    double most = 1;
    for (int j = 0; j < rank_; ++j) most = larger(most, fabs(inverse_diagonal_[j]));
    return most;
  }
  DR_FN const double* q(int j) const { return q_ + Index{j} * dim_; }

  // Moves the part of v that lies in the span into `coordinates`, adding to them.
  DR_FN void sweep(double* v, double* coordinates) const {
    int j = 0;
    for (double along[8]; D == kDynamic && dim_ > 32 && j + 8 <= rank_; j += 8) {
      products(q(j), 8, dim_, v, dim_, along);
      for (int k = 0; k < 8; ++k) coordinates[j + k] += along[k];
      combine(v, -1, along, 8, RowsOf{q(j), dim_}, dim_);
    }
    for (; j < rank_; ++j) {
      const double along = dot(q(j), v, dim_);
      coordinates[j] += along;
      add_scaled(v, -along, q(j), dim_);
    }
  }

  // Leaves in v its part orthogonal to the span, and returns the length of that part.
  DR_FN double split(double* v, double* coordinates) const {
    fill(coordinates, 0.0, rank_);
    sweep(v, coordinates);
    const double height = length(v, dim_);
    // After cancellation what is left is not orthogonal to working precision; twice is enough.
    // Once the columns have been replaced many times over, even small losses would compound.
    if (4 * height >= max_abs(coordinates, rank_) && removals_ <= 16 + 2 * capacity_) return height;
    sweep(v, coordinates);
    return length(v, dim_);
  }

  // Appends the column that `split` has just taken apart.
  DR_FN void push(const double* remainder, const double* coordinates, double height) {
    const double inverse = 1 / height;
    double* direction = q_ + Index{rank_} * dim_;
    for (int i = 0; i < dim_; ++i) direction[i] = remainder[i] * inverse;
    for (int i = 0; i < rank_; ++i) r(i, rank_) = coordinates[i];
    r(rank_, rank_) = height;
    inverse_diagonal_[rank_++] = inverse;
  }

  // Drops a column. `carried` holds coordinates in Q, and turns with it; the direction that left
  // the span, and the coordinate along it, remain at index rank().
  DR_FN void remove(int column, double* carried) {
    --rank_, ++removals_;
    for (int j = column; j < rank_; ++j) {
      for (int i = 0; i <= j + 1; ++i) r(i, j) = r(i, j + 1);
    }
    for (int j = column; j < rank_; ++j) {
      const double pair[2] = {r(j, j), r(j + 1, j)};
      const double diagonal = length(pair, 2);
      inverse_diagonal_[j] = 1 / diagonal;
      const Turn turn{pair[0] * inverse_diagonal_[j], pair[1] * inverse_diagonal_[j]};
      r(j, j) = diagonal;
      for (int k = j + 1; k < rank_; ++k) turn(r(j, k), r(j + 1, k));
      double* first = q_ + Index{j} * dim_;
      for (int i = 0; i < dim_; ++i) turn(first[i], first[dim_ + i]);
      turn(carried[j], carried[j + 1]);
    }
  }

  // Subtracts the first column from the others and from `carried`, then drops it: the edges of a
  // simplex, seen from its second vertex once the first has left.
  DR_FN void rebase(double* carried) {
    for (int j = 1; j < rank_; ++j) r(0, j) -= r(0, 0);
    carried[0] -= r(0, 0);
    remove(0, carried);
  }

  // Deletes a coordinate from every column. `split` has just taken that axis apart into a
  // `remainder` of this height, which is used up.
  DR_FN void drop_axis(int axis, double* remainder, double* spill, double height) {
    for (int i = 0; i < dim_; ++i) remainder[i] /= height;
    fill(spill, 0.0, rank_);
    for (int j = rank_ - 1; j >= 0; --j) {
      double* direction = q_ + Index{j} * dim_;
      const double pair[2] = {height, direction[axis]};
      height = length(pair, 2);
      const Turn turn{pair[0] / height, -pair[1] / height};
      for (int i = 0; i < dim_; ++i) turn(direction[i], remainder[i]);
      for (int k = j; k < rank_; ++k) turn(r(j, k), spill[k]);
      direction[axis] = 0;
      inverse_diagonal_[j] = 1 / r(j, j);
    }
  }

  // Gives every column its entry on an axis where all were zero. Both arguments are used up.
  DR_FN void add_axis(int axis, double* entries, double* spare) {
    fill(spare, 0.0, dim_);
    spare[axis] = 1;
    for (int j = 0; j < rank_; ++j) {
      const double pair[2] = {r(j, j), entries[j]};
      inverse_diagonal_[j] = 1 / length(pair, 2);
      const Turn turn{pair[0] * inverse_diagonal_[j], pair[1] * inverse_diagonal_[j]};
      double* direction = q_ + Index{j} * dim_;
      for (int i = 0; i < dim_; ++i) turn(direction[i], spare[i]);
      for (int k = j; k < rank_; ++k) turn(r(j, k), entries[k]);
    }
  }

  // Solves R w = c: from coordinates in Q to weights on the columns.
  DR_FN void solve(const double* c, double* w) const {
    for (int j = rank_ - 1; j >= 0; --j) {
      double rest = c[j];
      if (D == kDynamic && rank_ - j > 8) {
        rest -= dot(upper(j) + j + 1, w + j + 1, rank_ - j - 1);
      } else {
        for (int k = rank_ - 1; k > j; --k) rest -= upper(j)[k] * w[k];
      }
      w[j] = rest * inverse_diagonal_[j];
    }
  }

  // Solves R' c = b in place: the vector of the span whose products with the columns are b.
  DR_FN void solve_transposed(double* b) const {
    for (int j = 0; j < rank_; ++j) {
      const double solved = b[j] *= inverse_diagonal_[j];
      add_scaled(b + j + 1, -solved, upper(j) + j + 1, rank_ - j - 1);
    }
  }

  // out += factor * Q c
  DR_FN void add_combination(double* out, double factor, const double* c) const {
    combine(out, factor, c, rank_, RowsOf{q(0), dim_}, dim_);
  }

 private:
  struct Turn {
    double cosine, sine;
    DR_FN void operator()(double& a, double& b) const {
      const double turned = cosine * a + sine * b;
      b = cosine * b - sine * a;
      a = turned;
    }
  };

  DR_FN const double* upper(int i) const { return r_ + Index{i} * capacity_; }
  DR_FN double& r(int i, int j) { return r_[Index{i} * capacity_ + j]; }

  Dimension<D> dim_;
  Dimension<D> capacity_;
  int rank_ = 0, removals_ = 0;
  Buffer<double, D * D> q_;
  Buffer<double, D * D> r_;
  Buffer<double, D> inverse_diagonal_;
};

DR_FN int face_size(const int* face, int width) {
  int size = 0;
  while (size < width && face[size] >= 0) ++size;
  return size;
}

// Far above what an active-set method needs; reaching it is reported, never returned.
DR_FN Index iteration_limit(Shape shape) {
  return 200 + 50 * (Index{shape.dim} + shape.count + shape.equalities);
}

}  // namespace drpinn

// A square matrix F with F'F = G⁻¹, for the Gram matrix G of the held rows. Unlike Cholesky's
// factor it needs no triangular solves, whose steps wait for each other, and every change is of
// rank one.
#pragma once

#include "dense/matrices.hpp"

namespace drpinn::dense {

class InverseFactor {
 public:
  explicit InverseFactor(int capacity)
      : half(padded(capacity + 1)),
        solution(padded(capacity + 1)),
        stride_(padded(capacity + 1)),
        entries_(Index{capacity} * stride_) {}

  int size() const { return size_; }
  void clear() { size_ = 0; }

  // Sets `half` to F g and `solution` to G⁻¹ g. It pads g with zeros.
  void solve(double* g) {
    const int width = padded(size_);
    fill(g + size_, 0.0, width - size_);
    picked_products(rows(), size_, g, width, half.data());
    fill(solution.data(), 0.0, padded(size_ + 1));
    long_combine(solution.data(), 1, half.data(), size_, rows(), width);
  }

  // The next three follow a `solve` for the products of a normal with the held rows.

  // Holds that row. `height` is its squared distance from the others.
  void append(double height) {
    for (int j = 0; size_ % kLanes == 0 && j < size_; ++j) fill(row(j) + size_, 0.0, kLanes);
    const double scale = 1 / sqrt(height);
    double* added = row(size_);
    for (int i = 0, width = padded(size_ + 1); i < width; ++i) added[i] = -scale * solution[i];
    added[size_++] = scale;
  }

  // Takes that variable's term out of G.
  void fix(double height) {
    const double square = dot(half.data(), half.data(), size_);
    stretch(1 / (height * (1 + sqrt(1 + square / height))));
  }

  // Puts it back. `give` is the inverse of its curvature.
  void unfix(double give) {
    const double total = give + dot(half.data(), half.data(), size_);
    stretch(-1 / (total * (1 + sqrt(give / total))));
  }

  // The last row takes this one's place. A reflection first leaves its column in one row of F.
  void remove(int place) {
    const int last = size_ - 1, width = padded(size_);
    for (int j = 0; j <= last; ++j) half[j] = row(j)[place];
    const double norm = copysign(length(half.data(), size_), half[last]);
    half[last] += norm;
    fill(solution.data(), 0.0, width);
    long_combine(solution.data(), 1, half.data(), size_, rows(), width);
    stretch(-1 / (norm * half[last]));
    for (int j = 0; j < last; ++j) row(j)[place] = row(j)[last], row(j)[last] = 0;
    size_ = last;
  }

  Index bytes() const { return bytes_of(half, solution, entries_); }

  Buffer<double> half, solution;

 private:
  double* row(int j) const { return &entries_[Index{j} * stride_]; }
  RowsOf rows() const { return {entries_.data(), stride_}; }

  void stretch(double factor) {
    for (int j = 0, width = padded(size_); j < size_; ++j) {
      const double weight = factor * half[j];
      double* entries = row(j);
      for (int i = 0; i < width; i += kLanes) {
        store(load(entries + i) + weight * load(&solution[i]), entries + i);
      }
    }
  }

  const int stride_;
  int size_ = 0;
  Buffer<double> entries_;
};

}  // namespace drpinn::dense

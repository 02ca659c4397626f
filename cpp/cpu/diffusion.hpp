// Solves (I - dt L) v = u for the 5-point Laplacian L with zero boundary values.
//
// A sine transform along each row decouples the columns into tridiagonal systems, which are swept
// for all modes at once. Sine modes are even or odd about the middle of a row, so folding the row
// first halves the matrix products.
#pragma once

#include <Eigen/Core>

#include "cpu/parallel.hpp"
#include "cpu/relay.hpp"

namespace drpinn {

template <class T>
using RowMatrix = Eigen::Matrix<T, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

template <class T>
class Diffusion {
 public:
  // What one solve overwrites.
  struct Work {
    RowMatrix<T> folded, modes;
  };

  explicit Diffusion(const RelayGrid& grid)
      : rows_(grid.rows),
        columns_(grid.columns),
        even_((columns_ + 1) / 2),
        odd_(columns_ / 2),
        coupling_(static_cast<T>(grid.dt / (grid.row_spacing * grid.row_spacing))),
        even_sines_(sines(even_, 1)),
        odd_sines_(sines(odd_, 2)),
        even_inverse_(even_sines_.transpose() * static_cast<T>(2.0 / (columns_ + 1.0))),
        odd_inverse_(odd_sines_.transpose() * static_cast<T>(2.0 / (columns_ + 1.0))),
        pivots_(inverse_pivots(grid)) {}

  Work work() const { return {RowMatrix<T>(rows_, columns_), RowMatrix<T>(rows_, columns_)}; }
  double cost() const { return static_cast<double>(rows_) * row_cost(); }

  // Solves in place, and calls `finish(begin, end)` on each finished range of the flat field.
  template <class Finish>
  void solve(T* field, Work& work, int threads, Finish finish) const {
    // Blocks of fewer rows would spend their time packing the sine matrices.
    constexpr Index kLeastRows = 48;
    constexpr Index kModeBlock = 64;
    const Chunks blocks = Chunks::of(rows_, row_cost(), std::max<Index>(1, rows_ / kLeastRows));
    share(blocks, threads, [&](Chunk rows) { to_modes(field, work, rows); });
    share(Chunks::of(columns_, static_cast<double>(rows_), 16, kModeBlock), threads,
          [&](Chunk modes) { sweep(work.modes, modes); });
    share(blocks, threads, [&](Chunk rows) {
      from_modes(field, work, rows);
      finish(rows.begin * columns_, rows.end * columns_);
    });
  }

 private:
  double row_cost() const { return static_cast<double>(columns_) * (2 + columns_ / 20.0); }

  // Entry (j, k) is mode number 2k + first at node j + 1.
  RowMatrix<T> sines(Index size, Index first) const {
    const Index period = 2 * (columns_ + 1);
    std::vector<double> wave(period);
    for (Index i = 0; i < period; ++i)
      wave[i] = sin(M_PI * static_cast<double>(i) / (columns_ + 1.0));
    return RowMatrix<T>::NullaryExpr(size, size, [&](Index j, Index k) {
      return static_cast<T>(wave[(j + 1) * (2 * k + first) % period]);
    });
  }

  RowMatrix<T> inverse_pivots(const RelayGrid& grid) const {
    const double coupling = grid.dt / (grid.row_spacing * grid.row_spacing);
    const Eigen::ArrayXd diagonal = Eigen::ArrayXd::NullaryExpr(columns_, [&](Index k) {
      const Index number = k < even_ ? 2 * k + 1 : 2 * (k - even_) + 2;
      const double wave = 2 * sin(M_PI * static_cast<double>(number) / (2.0 * (columns_ + 1.0))) /
                          grid.column_spacing;
      return 1 + 2 * coupling + grid.dt * wave * wave;
    });
    RowMatrix<T> pivots(rows_, columns_);
    Eigen::ArrayXd inverse = Eigen::ArrayXd::Zero(columns_);
    for (Index i = 0; i < rows_; ++i) {
      inverse = (diagonal - coupling * (coupling * inverse)).inverse();
      pivots.row(i) = inverse.cast<T>();
    }
    return pivots;
  }

  void multiply(const RowMatrix<T>& in, const RowMatrix<T>& even, const RowMatrix<T>& odd,
                RowMatrix<T>& out, Chunk rows) const {
    const Index count = rows.end - rows.begin;
    out.block(rows.begin, 0, count, even_).noalias() = in.block(rows.begin, 0, count, even_) * even;
    out.block(rows.begin, even_, count, odd_).noalias() =
        in.block(rows.begin, even_, count, odd_) * odd;
  }

  void to_modes(const T* field, Work& work, Chunk rows) const {
    for (Index i = rows.begin; i < rows.end; ++i) {
      const T* __restrict u = field + i * columns_;
      T* __restrict folded = &work.folded(i, 0);
      for (Index j = 0; j < odd_; ++j) folded[j] = u[j] + u[columns_ - 1 - j];
      for (Index j = 0; j < odd_; ++j) folded[even_ + j] = u[j] - u[columns_ - 1 - j];
      if (even_ > odd_) folded[odd_] = u[odd_];
    }
    multiply(work.folded, even_sines_, odd_sines_, work.modes, rows);
  }

  void from_modes(T* field, Work& work, Chunk rows) const {
    multiply(work.modes, even_inverse_, odd_inverse_, work.folded, rows);
    for (Index i = rows.begin; i < rows.end; ++i) {
      T* __restrict u = field + i * columns_;
      const T* __restrict folded = &work.folded(i, 0);
      for (Index j = 0; j < odd_; ++j) u[j] = folded[j] + folded[even_ + j];
      for (Index j = 0; j < odd_; ++j) u[columns_ - 1 - j] = folded[j] - folded[even_ + j];
      if (even_ > odd_) u[odd_] = folded[odd_];
    }
  }

  // The Thomas algorithm down the rows, for a range of modes.
  void sweep(RowMatrix<T>& modes, Chunk range) const {
    const auto w = [&](Index i) {
      return modes.row(i).segment(range.begin, range.end - range.begin).array();
    };
    const auto pivot = [&](Index i) {
      return pivots_.row(i).segment(range.begin, range.end - range.begin).array();
    };
    w(0) *= pivot(0);
    for (Index i = 1; i < rows_; ++i) w(i) = (w(i) + coupling_ * w(i - 1)) * pivot(i);
    for (Index i = rows_ - 2; i >= 0; --i) w(i) += coupling_ * pivot(i) * w(i + 1);
  }

  Index rows_, columns_, even_, odd_;
  T coupling_;
  RowMatrix<T> even_sines_, odd_sines_, even_inverse_, odd_inverse_, pivots_;
};

}  // namespace drpinn

// Solves (I - dt L) v = u for the 5-point Laplacian L with zero boundary values.
//
// A sine transform along each row decouples the columns into tridiagonal systems, which are swept
// for all modes at once. Sine modes are even or odd about the middle of a row, so folding the row
// first halves the matrix products.
#pragma once

#include <Eigen/Core>

#include "cpu/packed_matrix.hpp"
#include "cpu/parallel.hpp"
#include "cpu/relay.hpp"

namespace drpinn {

template <class T>
using RowMatrix = Eigen::Matrix<T, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

template <class T>
class Diffusion {
 public:
  // What one solve overwrites. A row holds its even part, then its odd part, each padded.
  struct Work {
    RowMatrix<T> folded, modes;
  };

  explicit Diffusion(const RelayGrid& grid)
      : rows_(grid.rows),
        columns_(grid.columns),
        even_((columns_ + 1) / 2),
        odd_(columns_ / 2),
        odd_start_(PackedMatrix<T>::padded(even_)),
        stride_(uneven_stride(odd_start_ + PackedMatrix<T>::padded(odd_))),
        coupling_(static_cast<T>(grid.dt / (grid.row_spacing * grid.row_spacing))),
        even_sines_(sines(even_, 1, false)),
        odd_sines_(sines(odd_, 2, false)),
        even_inverse_(sines(even_, 1, true)),
        odd_inverse_(sines(odd_, 2, true)),
        pivots_(inverse_pivots(grid)) {}

  Work work() const {
    return {RowMatrix<T>::Zero(rows_, stride_), RowMatrix<T>::Zero(rows_, stride_)};
  }
  double cost() const { return static_cast<double>(rows_) * row_cost(); }

  // Solves in place, and calls `finish(begin, end)` on each finished range of the flat field.
  template <class Finish>
  void solve(T* field, Work& work, int threads, Finish finish) const {
    // Blocks of fewer rows would spend their time fetching the sine matrices.
    constexpr Index kLeastRows = 96;
    constexpr Index kModeBlock = 64;
    const Chunks blocks = Chunks::of(rows_, row_cost(), std::max<Index>(1, rows_ / kLeastRows));
    share(blocks, threads, [&](Chunk rows) { to_modes(field, work, rows); });
    share(Chunks::of(stride_, 2.0 * static_cast<double>(rows_), 4, kModeBlock), threads,
          [&](Chunk modes) { sweep(work.modes, modes); });
    share(blocks, threads, [&](Chunk rows) {
      from_modes(field, work, rows);
      finish(rows.begin * columns_, rows.end * columns_);
    });
  }

 private:
  double row_cost() const { return static_cast<double>(columns_) * (2 + columns_ / 20.0); }

  // Rows that lie a power of two apart would compete for the same cache sets.
  static Index uneven_stride(Index least) { return least % 128 == 0 ? least + 16 : least; }

  // Entry (j, k) is mode number 2k + first at node j + 1; the inverse is its scaled transpose.
  PackedMatrix<T> sines(Index size, Index first, bool inverse) const {
    const Index period = 2 * (columns_ + 1);
    const auto cells = static_cast<double>(columns_ + 1);
    std::vector<double> wave(period);
    for (Index i = 0; i < period; ++i) {
      wave[i] = (inverse ? 2 / cells : 1) * sin(kPi * static_cast<double>(i) / cells);
    }
    return PackedMatrix<T>(size, [&](Index j, Index k) {
      if (inverse) std::swap(j, k);
      return wave[(j + 1) * (2 * k + first) % period];
    });
  }

  RowMatrix<T> inverse_pivots(const RelayGrid& grid) const {
    const double coupling = grid.dt / (grid.row_spacing * grid.row_spacing);
    const double angle = kPi / static_cast<double>(2 * columns_ + 2);
    const Eigen::ArrayXd diagonal = Eigen::ArrayXd::NullaryExpr(stride_, [&](Index k) {
      const Index number = k < odd_start_ ? 2 * k + 1 : 2 * (k - odd_start_) + 2;
      const double wave = 2 * sin(angle * static_cast<double>(number)) / grid.column_spacing;
      return 1 + 2 * coupling + grid.dt * wave * wave;
    });
    RowMatrix<T> pivots(rows_, stride_);
    Eigen::ArrayXd inverse = Eigen::ArrayXd::Zero(stride_);
    for (Index i = 0; i < rows_; ++i) {
      inverse = (diagonal - coupling * (coupling * inverse)).inverse();
      pivots.row(i) = inverse.cast<T>();
    }
    return pivots;
  }

  void multiply(const RowMatrix<T>& in, const PackedMatrix<T>& even, const PackedMatrix<T>& odd,
                RowMatrix<T>& out, Chunk rows) const {
    const T* from = in.data() + rows.begin * stride_;
    T* to = out.data() + rows.begin * stride_;
    even.multiply(from, to, rows.end - rows.begin, stride_);
    odd.multiply(from + odd_start_, to + odd_start_, rows.end - rows.begin, stride_);
  }

  // Free of `this`, whose members the compiler would reload after every store.
  static void fold(const T* __restrict u, Index last, Index pairs, T* __restrict even,
                   T* __restrict odd) {
    for (Index j = 0; j < pairs; ++j) {
      even[j] = u[j] + u[last - j];
      odd[j] = u[j] - u[last - j];
    }
    if (last == 2 * pairs) even[pairs] = u[pairs];
  }

  static void unfold(const T* __restrict even, const T* __restrict odd, Index last, Index pairs,
                     T* __restrict u) {
    for (Index j = 0; j < pairs; ++j) u[j] = even[j] + odd[j];
    for (Index j = 0; j < pairs; ++j) u[last - j] = even[j] - odd[j];
    if (last == 2 * pairs) u[pairs] = even[pairs];
  }

  void to_modes(const T* field, Work& work, Chunk rows) const {
    for (Index i = rows.begin; i < rows.end; ++i) {
      T* row = &work.folded(i, 0);
      fold(field + i * columns_, columns_ - 1, odd_, row, row + odd_start_);
    }
    multiply(work.folded, even_sines_, odd_sines_, work.modes, rows);
  }

  void from_modes(T* field, Work& work, Chunk rows) const {
    multiply(work.modes, even_inverse_, odd_inverse_, work.folded, rows);
    for (Index i = rows.begin; i < rows.end; ++i) {
      const T* row = &work.folded(i, 0);
      unfold(row, row + odd_start_, columns_ - 1, odd_, field + i * columns_);
    }
  }

  // The Thomas algorithm down the rows, for a range of modes.
  void sweep(RowMatrix<T>& modes, Chunk range) const {
    const T coupling = coupling_;
    const Index stride = stride_;
    T* w = modes.data();
    const T* pivot = pivots_.data();
    for (Index k = range.begin; k < range.end; ++k) w[k] *= pivot[k];
    for (Index row = stride; row < rows_ * stride; row += stride) {
DR_SIMD
      for (Index k = row + range.begin; k < row + range.end; ++k) {
        w[k] = (w[k] + coupling * w[k - stride]) * pivot[k];
      }
    }
    for (Index row = (rows_ - 2) * stride; row >= 0; row -= stride) {
DR_SIMD
      for (Index k = row + range.begin; k < row + range.end; ++k) {
        w[k] += coupling * pivot[k] * w[k + stride];
      }
    }
  }

  Index rows_, columns_, even_, odd_, odd_start_, stride_;
  T coupling_;
  PackedMatrix<T> even_sines_, odd_sines_, even_inverse_, odd_inverse_;
  RowMatrix<T> pivots_;
};

}  // namespace drpinn

// Solves (I - dt L) v = u for the 5-point Laplacian L with zero boundary values.
//
// A sine transform along each row decouples the columns into tridiagonal systems, which are swept
// for all modes at once.
#pragma once

#include <Eigen/Core>

#include "cpu/drivers/parallel.hpp"
#include "relay/relay.hpp"
#include "relay/sine_transform.hpp"

namespace drpinn {

template <class T>
using RowMatrix = Eigen::Matrix<T, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;

template <class T>
class Diffusion {
 public:
  // What one solve overwrites.
  struct Work {
    RowMatrix<T> modes;
    Scratch scratch;  // a stretch for each block of rows
  };

  explicit Diffusion(const RelayGrid& grid)
      : rows_(grid.rows),
        columns_(grid.columns),
        sines_(SineTransform<T>::cheapest(columns_)),
        stride_(sines_->stride()),
        blocks_(Chunks::of(rows_, sines_->row_cost(), std::max<Index>(1, rows_ / kLeastRows), 16)),
        scratch_size_(sines_->scratch_size(blocks_.size)),
        coupling_(static_cast<T>(grid.dt / (grid.row_spacing * grid.row_spacing))),
        pivots_(inverse_pivots(grid)) {}

  Work work() const {
    return {RowMatrix<T>::Zero(rows_, stride_),
            Scratch(sizeof(T) * scratch_size_ * blocks_.count())};
  }
  double cost() const { return static_cast<double>(rows_) * sines_->row_cost(); }

  // Solves in place, and calls `finish(begin, end)` on each finished range of the flat field.
  template <class Finish>
  void solve(T* field, Work& work, int threads, Finish finish) const {
    const auto scratch = [&](Chunk rows) {
      return reinterpret_cast<T*>(work.scratch.data()) + rows.number * scratch_size_;
    };
    share(blocks_, threads, [&](Chunk rows) {
      sines_->to_modes(field + rows.begin * columns_, &work.modes(rows.begin, 0),
                       rows.end - rows.begin, scratch(rows));
    });
    share(Chunks::of(stride_, 2.0 * static_cast<double>(rows_), 4, kModeBlock), threads,
          [&](Chunk modes) { sweep(work.modes, modes); });
    share(blocks_, threads, [&](Chunk rows) {
      sines_->from_modes(&work.modes(rows.begin, 0), field + rows.begin * columns_,
                         rows.end - rows.begin, scratch(rows));
      finish(rows.begin * columns_, rows.end * columns_);
    });
  }

 private:
  // Blocks of fewer rows would spend their time fetching the transform's tables.
  static constexpr Index kLeastRows = 60;
  static constexpr Index kModeBlock = 64;

  RowMatrix<T> inverse_pivots(const RelayGrid& grid) const {
    const double coupling = grid.dt / (grid.row_spacing * grid.row_spacing);
    const double angle = kPi / static_cast<double>(2 * columns_ + 2);
    const Eigen::ArrayXd diagonal = Eigen::ArrayXd::NullaryExpr(stride_, [&](Index k) {
      const double wave =
          2 * sin(angle * static_cast<double>(sines_->mode_at(k))) / grid.column_spacing;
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

  Index rows_, columns_;
  std::unique_ptr<SineTransform<T>> sines_;
  Index stride_;
  Chunks blocks_;
  Index scratch_size_;
  T coupling_;
  RowMatrix<T> pivots_;
};

}  // namespace drpinn

// A matrix that is packed once and multiplied at every time step. Eigen's product packs both
// factors at each call, which on small grids costs several times the arithmetic.
#pragma once

#include <cstring>
#include <vector>

#include "kernels/lanes.hpp"

namespace drpinn {

template <class T>
class PackedMatrix {
 public:
  static constexpr Index kWidth = sizeof(Pack<T>) / sizeof(T);

  static Index padded(Index size) { return (size + kWidth - 1) / kWidth * kWidth; }

  // A square matrix with the entries `entry(row, column)`.
  template <class Entry>
  PackedMatrix(Index size, Entry entry)
      : size_(size), vectors_(padded(size) / kWidth), cells_(size * vectors_) {
    for (Index first = 0; first < vectors_; first += panel_width(first)) {
      const Index width = panel_width(first);
      for (Index row = 0; row < size; ++row) {
        for (Index k = 0; k < smaller(width * kWidth, size - first * kWidth); ++k) {
          Cell& cell = cells_[first * size + row * width + k / kWidth];
          reinterpret_cast<T*>(&cell)[k % kWidth] = static_cast<T>(entry(row, first * kWidth + k));
        }
      }
    }
  }

  // out = in times this matrix, for `count` rows that lie `stride` apart. Zeros fill the padding.
  void multiply(const T* in, T* out, Index count, Index stride) const {
    for (Index first = 0; first < vectors_; first += panel_width(first)) {
      const Cell* panel = cells_.data() + first * size_;
      T* target = out + first * kWidth;
      switch (panel_width(first)) {
        case 1: strip<1>(panel, in, target, count, stride); break;
        case 2: strip<2>(panel, in, target, count, stride); break;
        default: strip<3>(panel, in, target, count, stride);
      }
    }
  }

 private:
  using Cell = Pack<T>;

  // Three sums a row fill the 32 registers of AVX-512, or the 16 of the others.
  static constexpr int kTileRows = kLanes == 8 ? 8 : 4;

  Index panel_width(Index first) const {
    const Index left = vectors_ - first;
    return left == 4 ? 2 : smaller<Index>(left, 3);
  }

  template <int Width>
  void strip(const Cell* panel, const T* in, T* out, Index count, Index stride) const {
    Index i = 0;
    for (; i + kTileRows <= count; i += kTileRows) {
      tile<kTileRows, Width>(panel, in + i * stride, out + i * stride, stride);
    }
    for (; i < count; ++i) tile<1, Width>(panel, in + i * stride, out + i * stride, stride);
  }

  template <int Rows, int Width>
  DR_FN void tile(const Cell* panel, const T* in, T* out, Index stride) const {
    typename Cell::Lanes sums[Rows * Width] = {};
    for (Index k = 0; k < size_; ++k, panel += Width) {
      DR_UNROLL(24)
      for (int n = 0; n < Rows * Width; ++n) {
        sums[n] += in[n / Width * stride + k] * panel[n % Width].lanes;
      }
    }
    DR_UNROLL(24)
    for (int n = 0; n < Rows * Width; ++n) {
      const auto sum = sums[n];
      std::memcpy(out + n / Width * stride + n % Width * kWidth, &sum, sizeof(sum));
    }
  }

  Index size_, vectors_;
  std::vector<Cell> cells_;  // panels of up to three vectors, each stored row by row
};

}  // namespace drpinn

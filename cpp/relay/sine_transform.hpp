// The sine transform of rows whose two ends are held at zero: by matrix products where rows are
// short, and in n log n operations where they are long.
#pragma once

#include <memory>

#include "relay/fourier.hpp"
#include "relay/packed_matrix.hpp"

namespace drpinn {

template <class T>
class SineTransform {
 public:
  static std::unique_ptr<SineTransform> cheapest(Index columns);
  virtual ~SineTransform() = default;

  virtual double row_cost() const = 0;  // in nanoseconds
  virtual Index stride() const = 0;     // of rows of modes, whose padding stays as it is or is zero
  virtual Index mode_at(Index place) const = 0;
  virtual Index scratch_size(Index rows) const = 0;
  virtual void to_modes(const T* field, T* modes, Index rows, T* scratch) const = 0;
  virtual void from_modes(const T* modes, T* field, Index rows, T* scratch) const = 0;

 protected:
  // Rows that lie a power of two apart would compete for the same cache sets.
  static Index uneven_stride(Index least) { return least % 128 == 0 ? least + 16 : least; }
};

// Sine modes are even or odd about the middle of a row, so folding the row halves the products.
// A row of modes holds the even part, then the odd part, each padded.
template <class T>
class DenseSines final : public SineTransform<T> {
 public:
  static double cost_of(Index columns) {
    const auto n = static_cast<double>(columns);
    return n * (2 + n / 20);
  }

  explicit DenseSines(Index columns)
      : columns_(columns),
        even_((columns + 1) / 2),
        odd_(columns / 2),
        odd_start_(PackedMatrix<T>::padded(even_)),
        stride_(this->uneven_stride(odd_start_ + PackedMatrix<T>::padded(odd_))),
        even_sines_(sines(even_, 1, false)),
        odd_sines_(sines(odd_, 2, false)),
        even_inverse_(sines(even_, 1, true)),
        odd_inverse_(sines(odd_, 2, true)) {}

  double row_cost() const override { return cost_of(columns_); }
  Index stride() const override { return stride_; }
  Index mode_at(Index k) const override {
    return k < odd_start_ ? 2 * k + 1 : 2 * (k - odd_start_) + 2;
  }
  Index scratch_size(Index rows) const override { return rows * stride_; }

  void to_modes(const T* field, T* modes, Index rows, T* folded) const override {
    for (Index i = 0; i < rows; ++i) {
      T* row = folded + i * stride_;
      fold(field + i * columns_, columns_ - 1, odd_, row, row + odd_start_);
    }
    even_sines_.multiply(folded, modes, rows, stride_);
    odd_sines_.multiply(folded + odd_start_, modes + odd_start_, rows, stride_);
  }

  void from_modes(const T* modes, T* field, Index rows, T* folded) const override {
    even_inverse_.multiply(modes, folded, rows, stride_);
    odd_inverse_.multiply(modes + odd_start_, folded + odd_start_, rows, stride_);
    for (Index i = 0; i < rows; ++i) {
      const T* row = folded + i * stride_;
      unfold(row, row + odd_start_, columns_ - 1, odd_, field + i * columns_);
    }
  }

 private:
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

  Index columns_, even_, odd_, odd_start_, stride_;
  PackedMatrix<T> even_sines_, odd_sines_, even_inverse_, odd_inverse_;
};

// Each lane carries two rows, as the real and the imaginary part of z. With F(k) the sum of
// z(j) exp(-pi i j k / cells), their modes are i (F(k) - F(-k)) / 2. F is a Fourier transform of
// length 2 cells or, if that has a large prime factor, Bluestein's convolution with a chirp.
template <class T>
class FastSines final : public SineTransform<T> {
 public:
  static double cost_of(Index columns) {
    const auto length = static_cast<double>(length_for(columns));
    const double transforms = Fourier<T>::takes(2 * columns + 2) ? 1 : 2;
    return 4 * static_cast<double>(columns) + 0.3 * transforms * length * std::log2(length);
  }

  explicit FastSines(Index columns)
      : columns_(columns), length_(length_for(columns)), fourier_(length_) {
    if (Fourier<T>::takes(2 * columns + 2)) return;
    const auto chirp = [&](Index k) { return turn(k * k, 4 * columns + 4); };
    for (Index k = 0; k <= columns; ++k) chirp_.emplace_back(chirp(k));
    std::vector<Phasors<double>> buffers(2 * length_);
    for (Index lag = -2 * columns; lag < columns; ++lag) {
      buffers[(lag + length_) % length_] = {splat(chirp(lag).real()), splat(-chirp(lag).imag())};
    }
    const auto* spectrum = Fourier<double>(length_).transform(&buffers[0], &buffers[length_]);
    for (Index k = 0; k < length_; ++k) {
      const auto z = spectrum[k] * (1 / static_cast<double>(length_));
      filter_.emplace_back(static_cast<T>(largest_lane(z.re)), static_cast<T>(largest_lane(z.im)));
    }
  }

  double row_cost() const override { return cost_of(columns_); }
  Index stride() const override { return this->uneven_stride(PackedMatrix<T>::padded(columns_)); }
  Index mode_at(Index k) const override { return k + 1; }
  Index scratch_size(Index /*rows*/) const override { return 2 * (length_ + kGap) * kRows; }

  void to_modes(const T* field, T* modes, Index rows, T* scratch) const override {
    apply({field, columns_, modes, stride(), T(0.5)}, rows, reinterpret_cast<Z*>(scratch));
  }

  void from_modes(const T* modes, T* field, Index rows, T* scratch) const override {
    const auto scale = static_cast<T>(1 / static_cast<double>(columns_ + 1));
    apply({modes, stride(), field, columns_, scale}, rows, reinterpret_cast<Z*>(scratch));
  }

 private:
  using Z = Phasors<T>;
  static constexpr Index kRows = sizeof(Z) / sizeof(T);
  static constexpr Index kGap = 17;  // keeps the two buffers off each other's cache sets

  struct Transfer {
    const T* in;
    Index in_stride;
    T* out;
    Index out_stride;
    T scale;
  };

  static Index length_for(Index columns) {
    Index length = Fourier<T>::takes(2 * columns + 2) ? 2 * columns + 2 : 3 * columns;
    while (!Fourier<T>::takes(length)) ++length;
    return length;
  }

  void apply(const Transfer& transfer, Index rows, Z* data) const {
    const Index columns = columns_;
    for (Index first = 0; first < rows; first += kRows) {
      // A short last group repeats its last row.
      const T* in[kRows];
      T* out[kRows];
      for (Index r = 0; r < kRows; ++r) {
        in[r] = transfer.in + smaller(first + r, rows - 1) * transfer.in_stride;
        out[r] = transfer.out + smaller(first + r, rows - 1) * transfer.out_stride;
      }
      for (Index j = 0; j < columns; ++j) {
        T* lanes = reinterpret_cast<T*>(data + j + 1);
        DR_UNROLL(32)
        for (Index r = 0; r < kRows; ++r) lanes[r] = in[r][j];
      }
      const Z* modes = modes_of(data, data + length_ + kGap, transfer.scale);
      for (Index k = 0; k < columns; ++k) {
        const T* lanes = reinterpret_cast<const T*>(modes + k + 1);
        DR_UNROLL(32)
        for (Index r = 0; r < kRows; ++r) out[r][k] = lanes[r];
      }
    }
  }

  // Nodes and modes are both counted from 1.
  const Z* modes_of(Z* data, Z* spare, T scale) const {
    const Index columns = columns_, length = length_;
    data[0] = Z{};
    std::fill(data + columns + 1, data + length, Z{});
    if (chirp_.empty()) {
      Z* f = fourier_.transform(data, spare);
      for (Index k = 1; k <= columns; ++k) f[k] = (f[length - k] - f[k]).over_i() * scale;
      return f;
    }
    for (Index j = 1; j <= columns; ++j) data[j] = data[j] * chirp_[j];
    Z* spectrum = fourier_.transform(data, spare);
    for (Index k = 0; k < length; ++k) spectrum[k] = spectrum[k] * filter_[k];
    // A second transform is the inverse, read backwards.
    Z* f = fourier_.transform(spectrum, spectrum == data ? spare : data);
    for (Index k = 1; k <= columns; ++k)
      f[k] = (f[k] - f[length - k]).over_i() * (chirp_[k] * scale);
    return f;
  }

  Index columns_, length_;
  Fourier<T> fourier_;
  std::vector<std::complex<T>> chirp_, filter_;
};

template <class T>
std::unique_ptr<SineTransform<T>> SineTransform<T>::cheapest(Index columns) {
  if (FastSines<T>::cost_of(columns) < DenseSines<T>::cost_of(columns)) {
    return std::make_unique<FastSines<T>>(columns);
  }
  return std::make_unique<DenseSines<T>>(columns);
}

}  // namespace drpinn

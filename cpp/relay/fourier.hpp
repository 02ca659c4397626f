// Fourier transforms of a register of signals at once, one in each lane, so that no butterfly
// shuffles. The libraries that we could ship work along one signal, or in a slower layout.
#pragma once

#include <complex>
#include <vector>

#include "kernels/lanes.hpp"

namespace drpinn {

template <class T>
struct Phasors {
  typename Pack<T>::Lanes re, im;

  DR_FN Phasors operator+(const Phasors& z) const { return {re + z.re, im + z.im}; }
  DR_FN Phasors operator-(const Phasors& z) const { return {re - z.re, im - z.im}; }
  DR_FN Phasors operator*(T factor) const { return {re * factor, im * factor}; }
  DR_FN Phasors operator*(std::complex<T> w) const {
    return {re * w.real() - im * w.imag(), re * w.imag() + im * w.real()};
  }
  DR_FN Phasors over_i() const { return {im, -re}; }
};

// exp(-2 pi i numerator / denominator)
inline std::complex<double> turn(Index numerator, Index denominator) {
  return std::polar(1.0, -2 * kPi * static_cast<double>(numerator % denominator) /
                             static_cast<double>(denominator));
}

// Stockham's algorithm, for lengths with no prime factor above 5.
template <class T>
class Fourier {
 public:
  using Z = Phasors<T>;

  static bool takes(Index length) {
    while (radix_of(length) != 0) length /= radix_of(length);
    return length == 1;
  }

  explicit Fourier(Index length) : length_(length), twiddles_(length) {
    for (Index k = 0; k < length; ++k) twiddles_[k] = std::complex<T>(turn(k, length));
  }

  // Overwrites both buffers, and returns the one that holds the transform of `data`.
  Z* transform(Z* data, Z* spare) const {
    for (Index stride = 1; stride < length_; std::swap(data, spare)) {
      const int radix = radix_of(length_ / stride);
      switch (radix) {
        case 2: pass<2>(data, spare, stride); break;
        case 3: pass<3>(data, spare, stride); break;
        case 4: pass<4>(data, spare, stride); break;
        default: pass<5>(data, spare, stride);
      }
      stride *= radix;
    }
    return data;
  }

 private:
  static int radix_of(Index length) {
    for (const int radix : {4, 5, 3, 2}) {
      if (length % radix == 0) return radix;
    }
    return 0;
  }

  template <int Radix>
  DR_FN static void butterfly(Z* z) {
    const Z first = z[0];
    if constexpr (Radix == 2) {
      z[0] = first + z[1], z[1] = first - z[1];
    } else if constexpr (Radix == 3) {
      const Z sum = z[1] + z[2], even = first - sum * T(0.5);
      const Z odd = (z[1] - z[2]).over_i() * T(0.86602540378443865);
      z[0] = first + sum, z[1] = even + odd, z[2] = even - odd;
    } else if constexpr (Radix == 4) {
      const Z a = first + z[2], b = first - z[2], c = z[1] + z[3], d = (z[1] - z[3]).over_i();
      z[0] = a + c, z[1] = b + d, z[2] = a - c, z[3] = b - d;
    } else {
      constexpr T kCos1 = T(0.30901699437494742), kCos2 = T(-0.80901699437494742);
      constexpr T kSin1 = T(0.95105651629515357), kSin2 = T(0.58778525229247313);
      const Z a = z[1] + z[4], b = z[2] + z[3];
      const Z c = (z[1] - z[4]).over_i(), d = (z[2] - z[3]).over_i();
      const Z even1 = first + a * kCos1 + b * kCos2, odd1 = c * kSin1 + d * kSin2;
      const Z even2 = first + a * kCos2 + b * kCos1, odd2 = c * kSin2 - d * kSin1;
      z[0] = first + a + b;
      z[1] = even1 + odd1, z[4] = even1 - odd1, z[2] = even2 + odd2, z[3] = even2 - odd2;
    }
  }

  template <int Radix>
  void pass(const Z* __restrict in, Z* __restrict out, Index stride) const {
    const Index part = length_ / Radix;
    for (Index start = 0; start < part; start += stride) {
      std::complex<T> twiddles[Radix];
      for (int r = 1; r < Radix; ++r) twiddles[r] = twiddles_[start * r];
      for (Index q = 0; q < stride; ++q) {
        Z z[Radix];
        DR_UNROLL(5)
        for (int r = 0; r < Radix; ++r) z[r] = in[start + q + r * part];
        butterfly<Radix>(z);
        DR_UNROLL(5)
        for (int r = 0; r < Radix; ++r) {
          out[start * Radix + q + r * stride] = r == 0 ? z[r] : z[r] * twiddles[r];
        }
      }
    }
  }

  Index length_;
  std::vector<std::complex<T>> twiddles_;
};

}  // namespace drpinn

// One SIMD register of doubles, with the same few functions on a plain double, so that a formula
// is written once for a point and for a register of points.
#pragma once

#include <cstring>

#include "kernels/vectors.hpp"

#if DR_VECTORS && defined(__SSE2__)
#include <immintrin.h>
#elif DR_VECTORS && defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace drpinn {

DR_FN double select(bool mask, double yes, double no) { return mask ? yes : no; }
DR_FN bool any(bool mask) { return mask; }
DR_FN bool greater(double a, double b) { return a > b; }
DR_FN double magnitude(double v) { return fabs(v); }
DR_FN double reciprocal(double v) { return 1 / v; }
DR_FN double square_root(double v) { return sqrt(v); }
DR_FN double largest_lane(double v) { return v; }

#if !DR_VECTORS

constexpr int kLanes = 1;
using Register = double;
DR_FN Register lane_numbers() { return 0; }

#else

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Register = double __attribute__((vector_size(kLanes * sizeof(double))));
using RegisterBits = decltype(Register{} > Register{1});

DR_FN Register lane_numbers() {
  Register numbers{};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

DR_FN Register magnitude(Register v) { return Register(RegisterBits(v) & INT64_MAX); }

#if defined(__AVX512F__)

using RegisterMask = __mmask8;
DR_FN RegisterMask greater(Register a, Register b) { return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ); }
DR_FN Register select(RegisterMask mask, Register yes, Register no) {
  return _mm512_mask_blend_pd(mask, no, yes);
}
DR_FN unsigned bits_of(RegisterMask mask) { return mask; }
DR_FN double largest_lane(Register v) { return _mm512_reduce_max_pd(v); }
DR_FN Register larger(Register a, Register b) { return _mm512_max_pd(a, b); }
DR_FN Register smaller(Register a, Register b) { return _mm512_min_pd(a, b); }

// The divider takes 16 cycles a register. Two Newton steps on the 14-bit estimate take 4, and are
// right to an ulp for normal numbers. Neither function takes 0 or infinity.
DR_FN Register reciprocal(Register v) {
  Register r = _mm512_rcp14_pd(v);
  r += r * (1 - v * r);
  return r + r * (1 - v * r);
}
DR_FN Register square_root(Register v) {
  Register r = _mm512_rsqrt14_pd(v);
  r += 0.5 * r * (1 - v * r * r);
  const Register root = v * r;
  return root + 0.5 * r * (v - root * root);
}

#else

using RegisterMask = RegisterBits;
DR_FN RegisterMask greater(Register a, Register b) { return a > b; }
DR_FN Register reciprocal(Register v) { return 1 / v; }
DR_FN double largest_lane(Register v) {
  double most = v[0];
  for (int lane = 1; lane < kLanes; ++lane) most = larger<double>(most, v[lane]);
  return most;
}

// Compilers turn the plain forms of these into several instructions each.
#if defined(__AVX2__)
DR_FN Register select(RegisterMask mask, Register yes, Register no) {
  return _mm256_blendv_pd(no, yes, Register(mask));
}
DR_FN unsigned bits_of(RegisterMask mask) { return _mm256_movemask_pd(Register(mask)); }
DR_FN Register larger(Register a, Register b) { return _mm256_max_pd(a, b); }
DR_FN Register smaller(Register a, Register b) { return _mm256_min_pd(a, b); }
DR_FN Register square_root(Register v) { return _mm256_sqrt_pd(v); }
#else
DR_FN Register select(RegisterMask mask, Register yes, Register no) {
  return Register((mask & RegisterBits(yes)) | (~mask & RegisterBits(no)));
}
#if defined(__SSE2__)
DR_FN unsigned bits_of(RegisterMask mask) { return _mm_movemask_pd(Register(mask)); }
DR_FN Register larger(Register a, Register b) { return _mm_max_pd(a, b); }
DR_FN Register smaller(Register a, Register b) { return _mm_min_pd(a, b); }
DR_FN Register square_root(Register v) { return _mm_sqrt_pd(v); }
#else
DR_FN unsigned bits_of(RegisterMask mask) { return (mask[0] & 1) | (mask[1] & 2); }
#if defined(__aarch64__)
DR_FN Register square_root(Register v) { return Register(vsqrtq_f64(float64x2_t(v))); }
#else
DR_FN Register square_root(Register v) { return Register{sqrt(v[0]), sqrt(v[1])}; }
#endif
#endif
#endif
#endif

DR_FN bool any(RegisterMask mask) { return bits_of(mask) != 0; }
DR_FN RegisterMask both(RegisterMask a, RegisterMask b) { return a & b; }
DR_FN RegisterMask either(RegisterMask a, RegisterMask b) { return a | b; }
DR_FN RegisterMask unless(RegisterMask mask) { return ~mask; }

#endif

// A register of floats or of doubles.
template <class T>
struct Pack {
#if DR_VECTORS
  typedef T Lanes __attribute__((vector_size(sizeof(Register))));
#else
  using Lanes = T;
#endif
  Lanes lanes;
};

DR_FN Register splat(double value) { return value - Register{}; }

DR_FN Register load(const double* from) {
  Register value;
  memcpy(&value, from, sizeof value);
  return value;
}

DR_FN void store(Register value, double* to) { memcpy(to, &value, sizeof value); }

DR_FN double sum_of_lanes(Register v) {
  double lanes[kLanes];
  store(v, lanes);
  for (int half = kLanes / 2; half > 0; half /= 2) {
    for (int lane = 0; lane < half; ++lane) lanes[lane] += lanes[lane + half];
  }
  return lanes[0];
}

// Lane k gets the sum of register k.
DR_FN Register sums_of_lanes(const Register (&v)[kLanes]) {
#if DR_VECTORS && defined(__AVX512F__)
  const auto pairs = [&](int k) DR_INLINED {
    return _mm512_unpacklo_pd(v[k], v[k + 1]) + _mm512_unpackhi_pd(v[k], v[k + 1]);
  };
  const auto halves = [](Register a, Register b) DR_INLINED {
    return _mm512_shuffle_f64x2(a, b, 0x88) + _mm512_shuffle_f64x2(a, b, 0xDD);
  };
  return halves(halves(pairs(0), pairs(2)), halves(pairs(4), pairs(6)));
#elif DR_VECTORS && defined(__AVX2__)
  const Register low = _mm256_hadd_pd(v[0], v[1]), high = _mm256_hadd_pd(v[2], v[3]);
  return _mm256_permute2f128_pd(low, high, 0x20) + _mm256_permute2f128_pd(low, high, 0x31);
#else
  double sums[kLanes];
  for (int k = 0; k < kLanes; ++k) sums[k] = sum_of_lanes(v[k]);
  return load(sums);
#endif
}

}  // namespace drpinn

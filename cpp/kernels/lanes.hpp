// One SIMD register of doubles, with the same few functions on a plain double, so that a formula
// is written once for a point and for a register of points.
#pragma once

#include "kernels/vectors.hpp"

#if defined(__AVX2__) && !defined(__CUDACC__)
#include <immintrin.h>
#endif

namespace drpinn {

DR_FN double select(bool mask, double yes, double no) { return mask ? yes : no; }
DR_FN bool any(bool mask) { return mask; }
DR_FN double magnitude(double v) { return fabs(v); }
DR_FN double reciprocal(double v) { return 1 / v; }
DR_FN double square_root(double v) { return sqrt(v); }
DR_FN double largest_lane(double v) { return v; }

#ifdef __CUDACC__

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

DR_FN Register lane_numbers() {
  Register numbers{};
  for (int lane = 0; lane < kLanes; ++lane) numbers[lane] = lane;
  return numbers;
}

#if defined(__AVX512F__)

using RegisterMask = __mmask8;
DR_FN RegisterMask greater(Register a, Register b) { return _mm512_cmp_pd_mask(a, b, _CMP_GT_OQ); }
DR_FN Register select(RegisterMask mask, Register yes, Register no) {
  return _mm512_mask_blend_pd(mask, no, yes);
}
DR_FN bool any(RegisterMask mask) { return mask != 0; }
DR_FN double largest_lane(Register v) { return _mm512_reduce_max_pd(v); }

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

using RegisterMask = decltype(Register{} > Register{1});
DR_FN RegisterMask greater(Register a, Register b) { return a > b; }
DR_FN Register select(RegisterMask mask, Register yes, Register no) { return mask ? yes : no; }
DR_FN bool any(RegisterMask mask) {
  Index bits = 0;
  for (int lane = 0; lane < kLanes; ++lane) bits |= mask[lane];
  return bits != 0;
}
DR_FN double largest_lane(Register v) {
  double most = v[0];
  for (int lane = 1; lane < kLanes; ++lane) most = larger<double>(most, v[lane]);
  return most;
}
DR_FN Register reciprocal(Register v) { return 1 / v; }
DR_FN Register square_root(Register v) {
  for (int lane = 0; lane < kLanes; ++lane) v[lane] = sqrt(v[lane]);
  return v;
}

#endif
#endif

DR_FN bool greater(double a, double b) { return a > b; }
DR_FN Register splat(double value) { return value - Register{}; }

}  // namespace drpinn

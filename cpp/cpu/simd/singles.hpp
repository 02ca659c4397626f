// A register of float32, for first guesses. What is found in it is always settled in float64.
#pragma once

#include "kernels/lanes.hpp"

namespace drpinn {

constexpr int kSingles = kLanes == 2 ? 4 : 8;
using Singles = float __attribute__((vector_size(kSingles * sizeof(float))));
using SingleBits = int __attribute__((vector_size(sizeof(Singles))));

DR_FN Singles all_at(float value) { return value - Singles{}; }
DR_FN Singles magnitude(Singles v) { return Singles(SingleBits(v) & INT32_MAX); }
DR_FN Singles where(SingleBits mask, Singles v) { return Singles(mask & SingleBits(v)); }

#if defined(__AVX2__)

DR_FN Singles larger(Singles a, Singles b) { return _mm256_max_ps(a, b); }
DR_FN bool any_of(SingleBits mask) { return _mm256_movemask_ps(Singles(mask)) != 0; }
// To eleven bits at least.
DR_FN Singles rough_reciprocal(Singles v) { return _mm256_rcp_ps(v); }
DR_FN Singles rough_root(Singles v) { return v * _mm256_rsqrt_ps(v); }
DR_FN int largest_of(SingleBits v) {
  __m128i half =
      _mm_max_epi32(_mm256_castsi256_si128(__m256i(v)), _mm256_extracti128_si256(__m256i(v), 1));
  half = _mm_max_epi32(half, _mm_shuffle_epi32(half, 0x4e));
  return _mm_cvtsi128_si32(_mm_max_epi32(half, _mm_shuffle_epi32(half, 0xb1)));
}

#else

DR_FN bool any_of(SingleBits mask) { return (mask[0] | mask[1] | mask[2] | mask[3]) != 0; }
DR_FN Singles rough_reciprocal(Singles v) { return 1 / v; }
DR_FN int largest_of(SingleBits v) { return larger(larger(v[0], v[1]), larger(v[2], v[3])); }
DR_FN Singles rough_root(Singles v) {
#if defined(__SSE2__)
  return _mm_sqrt_ps(v);
#elif defined(__aarch64__)
  return Singles(vsqrtq_f32(float32x4_t(v)));
#else
  return Singles{sqrtf(v[0]), sqrtf(v[1]), sqrtf(v[2]), sqrtf(v[3])};
#endif
}

#endif

}  // namespace drpinn

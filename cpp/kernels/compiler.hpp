// What each compiler calls inlining and SIMD loops, and whether it has vector types.
#pragma once

#if defined(__GNUC__) || defined(__clang__)
#define DR_INLINED __attribute__((always_inline))  // after a lambda's parameters
#define DR_OUTLINED __attribute__((noinline))
#else
#define DR_INLINED
#define DR_OUTLINED
#endif

#if defined(__CUDACC__)
#define DR_FN __host__ __device__ inline
#define DR_LARGE __host__ __device__ __noinline__
#elif defined(_MSC_VER) && !defined(__clang__)
#define DR_FN __forceinline
#define DR_LARGE inline __declspec(noinline)
#else
#define DR_FN inline DR_INLINED
#define DR_LARGE inline DR_OUTLINED
#endif

// Without vector types a register holds one number, and the paths across points are left out.
#if (defined(__GNUC__) || defined(__clang__)) && !defined(__CUDACC__) && !defined(DR_SCALAR)
#define DR_VECTORS 1
#define DR_PRAGMA(text) _Pragma(#text)
#else
#define DR_VECTORS 0
#define DR_PRAGMA(text)
#endif

#define DR_SIMD DR_PRAGMA(omp simd)
#define DR_SUM(...) DR_PRAGMA(omp simd reduction(+ : __VA_ARGS__))
#define DR_MOST(...) DR_PRAGMA(omp simd reduction(max : __VA_ARGS__))
#define DR_UNROLL(times) DR_PRAGMA(GCC unroll times)

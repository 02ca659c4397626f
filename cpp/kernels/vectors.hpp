// Arithmetic on the short vectors of one point.
#pragma once

#include "kernels/common.hpp"

namespace drpinn {

template <class T>
DR_FN T larger(T a, T b) {
  return a > b ? a : b;
}

template <class T>
DR_FN T smaller(T a, T b) {
  return a < b ? a : b;
}

DR_FN double dot(const double* a, const double* b, int n) {
  double sum = 0;
  if (n <= 4) {  // a vector reduction costs more than it saves here
    for (int i = 0; i < n; ++i) sum += a[i] * b[i];
    return sum;
  }
  double wide = 0;
  DR_SUM(wide)
  for (int i = 0; i < n; ++i) wide += a[i] * b[i];
  return wide;
}

DR_FN void add_scaled(double* __restrict out, double factor, const double* __restrict v, int n) {
  for (int i = 0; i < n; ++i) out[i] += factor * v[i];
}

DR_FN void copy(const double* __restrict from, double* __restrict to, int n) {
  for (int i = 0; i < n; ++i) to[i] = from[i];
}

template <class T>
DR_FN void fill(T* out, T value, Index n) {
  for (Index i = 0; i < n; ++i) out[i] = value;
}

DR_FN bool all_finite(const double* v, Index n) {
  int bad = 0;
  for (Index i = 0; i < n; ++i) bad |= static_cast<int>(!(fabs(v[i]) <= DBL_MAX));
  return bad == 0;
}

// Whether v is finite but for some entries of -infinity, and not all.
DR_FN bool is_masked(const double* v, int n) {
  int bad = 0;
  int open = 0;
  for (int i = 0; i < n; ++i) {
    bad |= static_cast<int>(!(v[i] <= DBL_MAX));
    open |= static_cast<int>(v[i] >= -DBL_MAX);
  }
  return bad == 0 && open != 0;
}

DR_FN double max_abs(const double* v, int n) {
  double most = 0;
  DR_MOST(most)
  for (int i = 0; i < n; ++i) most = larger(most, fabs(v[i]));
  return most;
}

// The least magnitude that is not zero, up to `most`; 0 if there is none.
DR_FN double least_of(const double* v, int n, double most) {
  double least = smaller(max_abs(v, n), most);
  for (int i = 0; i < n; ++i) least = v[i] != 0 ? smaller(least, fabs(v[i])) : least;
  return least;
}

// The Euclidean norm, also where the squares overflow or vanish.
DR_FN double length(const double* v, int n) {
  const double squares = dot(v, v, n);
  if (squares > 1e-280 && squares < 1e280) return sqrt(squares);
  const double most = max_abs(v, n);
  if (most == 0) return 0;
  double sum = 0;
  for (int i = 0; i < n; ++i) sum += (v[i] / most) * (v[i] / most);
  return most * sqrt(sum);
}

// Many GPU threads add into a shared set's gradient; a CPU thread has its own copy.
DR_FN void accumulate(double* gradient, Index at, double value) {
  if (!gradient) return;
#if defined(__CUDA_ARCH__) || defined(DR_STAND_IN)
  atomicAdd(gradient + at, value);
#else
  gradient[at] += value;
#endif
}

// gradient[at...] += a u + b v
DR_FN void accumulate(double* gradient, Index at, double a, const double* u, double b,
                      const double* v, int n) {
  if (!gradient) return;
  for (int i = 0; i < n; ++i) accumulate(gradient, at + i, a * u[i] + b * v[i]);
}

// The check of a radius, a total or a semi-axis.
DR_FN Outcome check_size(double value, int parameter) {
  if (!all_finite(&value, 1)) return {Fault::not_finite, parameter};
  return {value < 0 ? Fault::negative : Fault::none, parameter};
}

DR_FN bool bounds_hold_a_point(const double* lower, const double* upper, int n) {
  int bad = 0;
  for (int i = 0; i < n; ++i) {
    bad |= static_cast<int>(!(lower[i] <= upper[i]) || lower[i] > DBL_MAX || upper[i] < -DBL_MAX);
  }
  return bad == 0;
}

}  // namespace drpinn

// A matrix times a vector, from either side.
#pragma once

#include "kernels/lanes.hpp"

namespace drpinn {

constexpr int kShortRow = 16;  // up to this length a call costs more than it saves

// The rows of a matrix: all in order, or those that `picks` lists.
struct RowsOf {
  const double* first;
  Index stride;
  const int* picks = nullptr;
  int base = 0;  // the pick that means the first row
  DR_FN const double* operator()(int j) const {
    return first + (picks ? picks[j] - base : j) * stride;
  }
};

// Rows that are taken together share the loads of v, and hide each other's latency.
template <int Rows>
DR_FN void block_products(const double* rows, Index stride, const double* v, int n, double* out) {
  Register sums[Rows] = {};
  int i = 0;
  for (; i + kLanes <= n; i += kLanes) {
    for (int k = 0; k < Rows; ++k) sums[k] += load(rows + k * stride + i) * load(v + i);
  }
  for (int k = 0; k < Rows; ++k) out[k] = sum_of_lanes(sums[k]);
  for (; i < n; ++i) {
    for (int k = 0; k < Rows; ++k) out[k] += rows[k * stride + i] * v[i];
  }
}

DR_LARGE void long_products(const double* rows, int count, Index stride, const double* v, int n,
                            double* out) {
  int j = 0;
  for (; j + 8 <= count; j += 8) block_products<8>(rows + j * stride, stride, v, n, out + j);
  for (; j + 2 <= count; j += 2) block_products<2>(rows + j * stride, stride, v, n, out + j);
  if (j < count) block_products<1>(rows + j * stride, stride, v, n, out + j);
}

// out[j] = rows[j] · v, for `count` rows that lie `stride` apart.
DR_FN void products(const double* rows, int count, Index stride, const double* __restrict v, int n,
                    double* __restrict out) {
  if (n > kShortRow) return long_products(rows, count, stride, v, n, out);
  for (int j = 0; j < count; ++j) out[j] = dot(rows + j * stride, v, n);
}

// The first `width` registers of `combine`'s result, which never leave the CPU meanwhile.
template <int Most>
DR_FN void combine_strip(int width, double* out, double factor, const double* weights, int count,
                         RowsOf row) {
  if constexpr (Most > 1) {
    if (width < Most) return combine_strip<Most - 1>(width, out, factor, weights, count, row);
  }
  Register sums[Most];
  for (Index k = 0; k < Most; ++k) sums[k] = load(out + k * kLanes);
  for (int j = 0; j < count; ++j) {
    const double weight = factor * weights[j];
    const double* entries = row(j);
    for (Index k = 0; k < Most; ++k) sums[k] += weight * load(entries + k * kLanes);
  }
  for (Index k = 0; k < Most; ++k) store(sums[k], out + k * kLanes);
}

DR_LARGE void long_combine(double* out, double factor, const double* weights, int count, RowsOf row,
                           int n) {
  constexpr int kWidest = kLanes == 1 ? 2 : 13;  // registers of sums
  // Long rows go a few at a time, so that each is read as one stream.
  const int together = n > 2 * kWidest * kLanes ? 8 : count;
  for (int j = 0; j < count; j += together) {
    const int taken = smaller(together, count - j);
    RowsOf part = row.picks ? RowsOf{row.first, row.stride, row.picks + j, row.base}
                            : RowsOf{row(j), row.stride};
    int i = 0;
    for (int width = 0; (width = smaller(kWidest, (n - i) / kLanes)) > 0; i += width * kLanes) {
      combine_strip<kWidest>(width, out + i, factor, weights + j, taken, part);
      part.first += Index{width} * kLanes;
    }
    for (int k = j; i < n && k < j + taken; ++k)
      add_scaled(out + i, factor * weights[k], row(k) + i, n - i);
  }
}

// out += factor Σ weights[j] row(j)
DR_FN void combine(double* __restrict out, double factor, const double* weights, int count,
                   RowsOf row, int n) {
  if (n > kShortRow) return long_combine(out, factor, weights, count, row, n);
  for (int j = 0; j < count; ++j) add_scaled(out, factor * weights[j], row(j), n);
}

}  // namespace drpinn

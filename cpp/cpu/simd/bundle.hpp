// A number for each of several registers' worth of points. The registers are independent, which
// hides the latency of one behind the others.
#pragma once

#include "cpu/simd/lane_rows.hpp"

namespace drpinn {

constexpr int kRegisters = 2;  // more would not fit sixteen registers
constexpr int kBundle = kRegisters * kLanes;

struct BundleMask {
  RegisterMask part[kRegisters];
};

struct Bundle {
  Register part[kRegisters];

  Bundle() = default;
  DR_FN Bundle(double value) {
    for (Register& r : part) r = splat(value);
  }
  DR_FN double& operator[](int lane) { return reinterpret_cast<double*>(part)[lane]; }
  DR_FN double operator[](int lane) const { return reinterpret_cast<const double*>(part)[lane]; }
};

#define DR_EACH_REGISTER(Result, expression)                     \
  Result out;                                                    \
  for (int r = 0; r < kRegisters; ++r) out.part[r] = expression; \
  return out

DR_FN Bundle operator+(Bundle a, Bundle b) { DR_EACH_REGISTER(Bundle, a.part[r] + b.part[r]); }
DR_FN Bundle operator-(Bundle a, Bundle b) { DR_EACH_REGISTER(Bundle, a.part[r] - b.part[r]); }
DR_FN Bundle operator*(Bundle a, Bundle b) { DR_EACH_REGISTER(Bundle, a.part[r] * b.part[r]); }
DR_FN Bundle operator/(Bundle a, Bundle b) { DR_EACH_REGISTER(Bundle, a.part[r] / b.part[r]); }
DR_FN void operator+=(Bundle& a, Bundle b) { a = a + b; }
DR_FN Bundle larger(Bundle a, Bundle b) { DR_EACH_REGISTER(Bundle, larger(a.part[r], b.part[r])); }
DR_FN Bundle smaller(Bundle a, Bundle b) {
  DR_EACH_REGISTER(Bundle, smaller(a.part[r], b.part[r]));
}
DR_FN Bundle magnitude(Bundle a) { DR_EACH_REGISTER(Bundle, magnitude(a.part[r])); }
DR_FN Bundle reciprocal(Bundle a) { DR_EACH_REGISTER(Bundle, reciprocal(a.part[r])); }
DR_FN Bundle square_root(Bundle a) { DR_EACH_REGISTER(Bundle, square_root(a.part[r])); }
DR_FN BundleMask greater(Bundle a, Bundle b) {
  DR_EACH_REGISTER(BundleMask, greater(a.part[r], b.part[r]));
}
DR_FN Bundle select(BundleMask mask, Bundle yes, Bundle no) {
  DR_EACH_REGISTER(Bundle, select(mask.part[r], yes.part[r], no.part[r]));
}
DR_FN bool any(BundleMask mask) {
  for (int r = 1; r < kRegisters; ++r) mask.part[0] |= mask.part[r];
  return any(mask.part[0]);
}

#undef DR_EACH_REGISTER

// Zero in the lanes where all values are finite, NaN in the others.
DR_FN Bundle nan_unless_finite(const Bundle* values, int width) {
  Bundle sum(0.0);
  for (int i = 0; i < width; ++i) sum += 0.0 * values[i];
  return sum;
}

// Bit k is lane k.
DR_FN unsigned bits_of(BundleMask mask) {
  unsigned bits = 0;
  for (int r = 0; r < kRegisters; ++r) bits |= bits_of(mask.part[r]) << (r * kLanes);
  return bits;
}

// The points of register r of a bundle. One that has none repeats the bundle's last point.
DR_FN Group group_of(Index first, int count, int r) {
  const int skipped = smaller(r * kLanes, count - 1);
  return {first + skipped, smaller(kLanes, count - skipped)};
}

// Turns `count` rows into one bundle a column.
template <class T>
DR_FN void transpose_in(const T* rows, int width, int count, Bundle* columns) {
  for (int r = 0; r < kRegisters; ++r) {
    const Group group = group_of(0, count, r);
    LaneRows(rows + group.first * width, width, group.count)
        .read(width, columns->part + r, kRegisters);
  }
}

template <class T>
DR_FN void transpose_out(const Bundle* columns, int width, int count, T* rows) {
  for (int r = 0; r < kRegisters; ++r) {
    const Group group = group_of(0, count, r);
    LaneRows(rows + group.first * width, width, group.count)
        .write(width, columns->part + r, kRegisters);
  }
}

DR_FN void load(Reals from, Index first, int width, int count, Bundle* columns) {
  if (from.single) {
    transpose_in(static_cast<const float*>(from.data) + first * width, width, count, columns);
  } else {
    transpose_in(static_cast<const double*>(from.data) + first * width, width, count, columns);
  }
}

DR_FN void store(const Bundle* columns, Index first, int width, int count, Reals to) {
  if (to.single) {
    transpose_out(columns, width, count, static_cast<float*>(to.data) + first * width);
  } else {
    transpose_out(columns, width, count, static_cast<double*>(to.data) + first * width);
  }
}

// Calls `run(first, count)` on the bundles of a range.
template <class Run>
DR_FN void for_each_bundle(Index begin, Index end, Run run) {
  for (Index first = begin; first < end; first += kBundle) {
    run(first, static_cast<int>(smaller<Index>(kBundle, end - first)));
  }
}

// Writes a bundle's projections `y` in the form that the job asks for.
DR_FN void store_answers(const ForwardJob& job, Index first, int dim, int count, const Bundle* x,
                         Bundle* y) {
  if (job.distance) {
    Bundle squared(0.0);
    for (int i = 0; i < dim; ++i) {
      y[i] = x[i] - y[i];
      squared += y[i] * y[i];
    }
    store(&squared, first, 1, count, job.squared);
  }
  if (job.vector.data) store(y, first, dim, count, job.vector);
}

}  // namespace drpinn

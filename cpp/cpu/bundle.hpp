// A number for each of several registers' worth of points. The registers are independent, which
// hides the latency of one behind the others.
#pragma once

#include "cpu/parallel.hpp"
#include "kernels/job.hpp"
#include "kernels/lanes.hpp"

namespace drpinn {

constexpr int kRegisters = 4;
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
DR_FN Bundle magnitude(Bundle a) { DR_EACH_REGISTER(Bundle, larger(a.part[r], -a.part[r])); }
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

DR_FN bool any_nan(Bundle v) { return any(greater(select(greater(1.0, 0.0 * v), 0.0, 1.0), 0.0)); }

// Asks for the next bundle's rows, which then arrive while this one is being worked on.
template <class T>
DR_FN void prefetch_next(const T* rows, int width) {
  constexpr int kLine = 64 / sizeof(T);
  constexpr int kSecondLevel = 2;
  if (width < 4) return;  // the processor's own prefetcher keeps up with these
  for (int at = 0; at < kBundle * width; at += kLine) {
    __builtin_prefetch(rows + kBundle * width + at, 0, kSecondLevel);
  }
}

// Turns `count` rows into one bundle a column. Missing lanes repeat the last row.
template <class T>
DR_FN void transpose_in(const T* __restrict rows, int width, int count, Bundle* columns) {
  double* __restrict out = &columns[0][0];
  if (count == kBundle) {
    for (int lane = 0; lane < kBundle; ++lane) {
      for (int i = 0; i < width; ++i) out[i * kBundle + lane] = rows[lane * width + i];
    }
    return prefetch_next(rows, width);
  }
  for (int lane = 0; lane < kBundle; ++lane) {
    for (int i = 0; i < width; ++i) {
      out[i * kBundle + lane] = rows[smaller(lane, count - 1) * width + i];
    }
  }
}

template <class T>
DR_FN void transpose_out(const Bundle* columns, int width, int count, T* __restrict rows) {
  const auto* __restrict in = reinterpret_cast<const double*>(columns);
  const auto write = [&](int lanes) __attribute__((always_inline)) {
    for (int lane = 0; lane < lanes; ++lane) {
      for (int i = 0; i < width; ++i)
        rows[lane * width + i] = static_cast<T>(in[i * kBundle + lane]);
    }
  };
  prefetch_next(rows, width);
  if (count == kBundle) return write(kBundle);  // a constant count lets the compiler shuffle
  write(count);
}

DR_FN void load(Reals from, Index first, int width, int count, Bundle* columns) {
  if (from.single) {
    transpose_in(static_cast<const float*>(from.data) + first * width, width, count, columns);
  } else {
    transpose_in(static_cast<const double*>(from.data) + first * width, width, count, columns);
  }
}

DR_FN void load(const Operand& from, Index first, int width, int count, Bundle* columns) {
  if (!from.shared() && !from.lookup) return transpose_in(from.row(first), width, count, columns);
  for (int lane = 0; lane < kBundle; ++lane) {
    const double* row = from.row(first + smaller(lane, count - 1));
    for (int i = 0; i < width; ++i) columns[i][lane] = row[i];
  }
}

DR_FN void store(const Bundle* columns, Index first, int width, int count, Reals to) {
  if (to.single) {
    transpose_out(columns, width, count, static_cast<float*>(to.data) + first * width);
  } else {
    transpose_out(columns, width, count, static_cast<double*>(to.data) + first * width);
  }
}

// Calls `run(first, count)` on the bundles of a range, until it returns false.
template <class Run>
Failure for_each_bundle(Index begin, Index end, Run run) {
  for (Index first = begin; first < end; first += kBundle) {
    if (!run(first, static_cast<int>(smaller<Index>(kBundle, end - first)))) {
      return {{Fault::no_convergence, 0}, first};
    }
  }
  return {};
}

// The same over a whole batch and its threads, for work that needs no state.
template <class Run>
bool for_all_bundles(Index points, double point_cost, int threads, Run run) {
  const Failure failure = for_each_chunk(
      Chunks::of(points, point_cost, 256, kBundle), threads, 0, [](Arena& /*arena*/) { return 0; },
      [&](int /*state*/, Chunk chunk) { return for_each_bundle(chunk.begin, chunk.end, run); });
  return !failure.outcome.failed();
}

// Writes a bundle's projections `y` in the form that the job asks for, with NaN for bad points.
DR_FN void store_answers(const ForwardJob& job, Index first, int dim, int count, const Bundle* x,
                         Bundle* y, const Bundle* flaw = nullptr) {
  const Bundle bad = flaw ? *flaw : nan_unless_finite(x, dim);
  Bundle squared(0.0);
  for (int i = 0; i < dim; ++i) {
    y[i] = (job.distance ? x[i] - y[i] : y[i]) + bad;
    squared += y[i] * y[i];
  }
  if (job.distance) store(&squared, first, 1, count, job.squared);
  if (job.vector.data) store(y, first, dim, count, job.vector);
}

}  // namespace drpinn

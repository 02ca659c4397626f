// One pass over the coordinates of a group of points, for a formula that is written once. Whole
// registers run along each row, and the few coordinates left over run across the rows.
//
// `visit(at, sums)` reads and writes rows through `at`, and adds to `sums`. `at.own(v)` spreads a
// number that each point has over what is being visited.
#pragma once

#include <array>

#include "cpu/drivers/parallel.hpp"
#include "cpu/simd/lane_rows.hpp"

namespace drpinn {

struct Along {
  int lane, i;

  template <class T>
  DR_FN Register operator()(const LaneRows<T>& rows) const {
    return load(rows.row[lane] + i);
  }
  DR_FN Register operator()(const double* shared) const { return load(shared + i); }
  DR_FN Register own(const Register& v) const { return splat(v[lane]); }
  template <class T>
  DR_FN void put(const LaneRows<T>& rows, Register v) const {
    store(v, rows.row[lane] + i);
  }
};

struct Across {
  int i;

  template <class T>
  DR_FN Register operator()(const LaneRows<T>& rows) const {
    return rows.column(i);
  }
  DR_FN Register operator()(const double* shared) const { return splat(shared[i]); }
  DR_FN static Register own(const Register& v) { return v; }
  template <class T>
  DR_FN void put(const LaneRows<T>& rows, Register v) const {
    rows.set_column(i, v);
  }
};

// Lane k of the result is the sum of the lanes of register k.
DR_FN Register totals(const Register* each) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  const __m256d low = _mm256_unpacklo_pd(each[0], each[1]) + _mm256_unpackhi_pd(each[0], each[1]);
  const __m256d high = _mm256_unpacklo_pd(each[2], each[3]) + _mm256_unpackhi_pd(each[2], each[3]);
  return _mm256_permute2f128_pd(low, high, 0x21) + _mm256_blend_pd(low, high, 0xc);
#else
  Register sums{};
  for (int lane = 0; lane < kLanes; ++lane) sums[lane] = sum_of_lanes(each[lane]);
  return sums;
#endif
}

// Over the coordinates from `begin` to `end`. Returns each point's sums.
template <int Sums, class Visit>
DR_FN std::array<Register, Sums> sweep(Group group, int begin, int end, Visit visit) {
  const int whole = end - (end - begin) % kLanes;
  std::array<Register, Sums> sums{};
  if (whole > begin) {
    std::array<Register, Sums> each[kLanes] = {};
    // Side by side, the rows hide each other's latency. The order of each sum is the same.
    for (int i = begin; group.count == kLanes && i < whole; i += kLanes) {
      DR_UNROLL(8)
      for (int lane = 0; lane < kLanes; ++lane) visit(Along{lane, i}, each[lane].data());
    }
    for (int lane = 0; group.count < kLanes && lane < group.count; ++lane) {
      std::array<Register, Sums> own{};
      for (int i = begin; i < whole; i += kLanes) visit(Along{lane, i}, own.data());
      DR_UNROLL(8)
      for (int later = 0; later < kLanes; ++later) {
        if (later >= lane) each[later] = own;
      }
    }
    DR_UNROLL(4)
    for (int k = 0; k < Sums; ++k) {
      Register partial[kLanes];
      DR_UNROLL(8)
      for (int lane = 0; lane < kLanes; ++lane) partial[lane] = each[lane][k];
      sums[k] = totals(partial);
    }
  }
  for (int i = whole; i < end; ++i) visit(Across{i}, sums.data());
  return sums;
}

// What a chunk's size is a multiple of. A few long rows go to the threads one by one.
inline Index group_unit(const Job& job) {
  return job.shape.dim > 1024 && job.points < 2 * kLanes ? 1 : kLanes;
}

// Calls `run(group)` on all the groups of a job.
template <class Run>
void for_all_groups(const Job& job, double point_cost, int threads, Run run) {
  share(Chunks::of(job.points, point_cost, 256, group_unit(job)), threads,
        [&](Chunk chunk) { for_each_group(chunk.begin, chunk.end, run); });
}

// The dimension as a constant, where the rows are too short for a register.
template <class Visit>
void with_short_dimension(int dim, Visit visit) {
  if (dim == 2) return visit(Dimension<2>{});
  if (dim == 3) return visit(Dimension<3>{});
  visit(Dimension<kDynamic>{dim});
}

}  // namespace drpinn

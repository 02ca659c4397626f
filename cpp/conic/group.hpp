// A group of programmes with one pattern, one in each SIMD lane. `T` is a register, or a double for
// a group of one. No result of a lane ever depends on another.
#pragma once

#include <bitset>
#include <memory>
#include <type_traits>

#include "cpu/drivers/parallel.hpp"
#include "kernels/lanes.hpp"

namespace drpinn::conic {

template <class T>
constexpr int kWidth = std::is_same_v<T, double> ? 1 : kLanes;

template <class T>
using Mask = decltype(greater(T{}, T{}));

using LaneSet = unsigned;  // a bit for each

DR_FN bool both(bool a, bool b) { return a && b; }
DR_FN bool either(bool a, bool b) { return a || b; }
DR_FN bool unless(bool a) { return !a; }
DR_FN LaneSet bits_of(bool mask) { return static_cast<LaneSet>(mask); }
#if DR_VECTORS
using drpinn::bits_of;
using drpinn::both;
using drpinn::either;
using drpinn::unless;
#endif

template <class T>
DR_FN T all(double value) {
  return value - T{};
}

template <class T>
DR_FN double& lane_of(T& value, int lane) {
  return reinterpret_cast<double*>(&value)[lane];
}
template <class T>
DR_FN double lane_of(const T& value, int lane) {
  return reinterpret_cast<const double*>(&value)[lane];
}

template <class T, class Get>
DR_FN T gather(Get get) {
  T value{};
  if constexpr (kWidth<T> == 1) {
    value = get(0);
  } else {
    for (int lane = 0; lane < kLanes; ++lane) value[lane] = get(lane);
  }
  return value;
}

inline bool has(LaneSet lanes, int lane) { return (lanes >> lane & 1U) != 0; }

inline int count_of(LaneSet lanes) { return static_cast<int>(std::bitset<kLanes>(lanes).count()); }

template <class T>
DR_FN Mask<T> mask_of(LaneSet lanes) {
  return greater(gather<T>([&](int lane) { return has(lanes, lane) ? 1.0 : 0.0; }), T{});
}

template <class Visit>
void for_each_lane(LaneSet lanes, Visit visit) {
  for (int lane = 0; lanes >> lane != 0; ++lane) {
    if (has(lanes, lane)) visit(lane);
  }
}

template <class T>
DR_FN T where(Mask<T> mask, T value) {
  return select(mask, value, T{});
}

template <class T>
DR_FN Mask<T> is_finite(T value) {
  return greater(all<T>(kInfinity), magnitude(value));
}

template <class T>
DR_FN T clamp(T value, T low, T high) {
  return smaller(larger(value, low), high);
}

// Aligned and uninitialised, with room to read two registers past the end.
template <class T>
class Buffer {
 public:
  explicit Buffer(Index size)
      : size_(size),
        memory_(size * sizeof(T) + 2 * sizeof(Register)),
        data_(reinterpret_cast<T*>(memory_.data())) {}

  T& operator[](Index i) const { return data_[i]; }
  T* data() const { return data_; }
  Index size() const { return size_; }

 private:
  Index size_;
  Scratch memory_;
  T* data_;
};

// A held variable's couplings fall off by many powers of ten at each step of the factorisation, and
// subnormal numbers are slow.
class FlushToZero {
#if DR_VECTORS && defined(__SSE2__)
 public:
  FlushToZero() { _mm_setcsr(before_ | _MM_FLUSH_ZERO_ON); }
  ~FlushToZero() { _mm_setcsr(before_); }
  FlushToZero(const FlushToZero&) = delete;
  FlushToZero& operator=(const FlushToZero&) = delete;

 private:
  unsigned before_ = _mm_getcsr();
#endif
};

}  // namespace drpinn::conic

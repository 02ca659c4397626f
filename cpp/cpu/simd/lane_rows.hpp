// A row of numbers for each lane of a register, and the ways between rows and registers: along one
// row, or across all of them. Rows hold float32 or float64, and registers always float64.
#pragma once

#include <type_traits>
#include <vector>

#include "kernels/job.hpp"
#include "kernels/lanes.hpp"

namespace drpinn {

using HalfRegister = float __attribute__((vector_size(kLanes * sizeof(float))));
using LaneIntegers = int __attribute__((vector_size(kLanes * sizeof(int))));

DR_FN Register load(const float* from) {
#if defined(__AVX2__) && !defined(__AVX512F__)  // GCC would convert it in two halves
  return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
  HalfRegister values;
  memcpy(&values, from, sizeof values);
  return __builtin_convertvector(values, Register);
#endif
}

DR_FN Register load(const int* from) {
  LaneIntegers values;
  memcpy(&values, from, sizeof values);
#if defined(__AVX2__) && !defined(__AVX512F__)
  return _mm256_cvtepi32_pd(__m128i(values));
#else
  return __builtin_convertvector(values, Register);
#endif
}

DR_FN void store(Register value, float* to) {
  const auto rounded = __builtin_convertvector(value, HalfRegister);
  memcpy(to, &rounded, sizeof rounded);
}

DR_FN void store(Register value, int* to) {
  const auto whole = __builtin_convertvector(value, LaneIntegers);
  memcpy(to, &whole, sizeof whole);
}

// A number for each of `count` points. Missing lanes repeat the last.
template <class T>
DR_FN Register load(const T* from, int count) {
  if (count == kLanes) return load(from);
  T padded[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) padded[lane] = from[smaller(lane, count - 1)];
  return load(padded);
}

template <class T>
DR_FN void store(Register value, T* to, int count) {
  if (count == kLanes) return store(value, to);
  T padded[kLanes];
  store(value, padded);
  for (int lane = 0; lane < count; ++lane) to[lane] = padded[lane];
}

#ifdef __AVX2__
// Two neighbouring numbers from each of two rows.
DR_FN __m256d load_pairs(const double* a, const double* b) { return _mm256_loadu2_m128d(b, a); }
DR_FN __m256d load_pairs(const float* a, const float* b) {
  const __m128 low = _mm_castsi128_ps(_mm_loadl_epi64(reinterpret_cast<const __m128i*>(a)));
  return _mm256_cvtps_pd(_mm_loadh_pi(low, reinterpret_cast<const __m64*>(b)));
}
DR_FN void store_pairs(__m256d pairs, double* a, double* b) { _mm256_storeu2_m128d(b, a, pairs); }
DR_FN void store_pairs(__m256d pairs, float* a, float* b) {
  const __m128 rounded = _mm256_cvtpd_ps(pairs);
  memcpy(a, &rounded, sizeof rounded / 2);
  memcpy(b, reinterpret_cast<const float*>(&rounded) + 2, sizeof rounded / 2);
}
#endif

// Lanes past the batch's end repeat its last row, so they read and write what that lane does.
template <class T>
struct LaneRows {
  T* row[kLanes];

  LaneRows() = default;
  DR_FN LaneRows(T* first, Index stride, int count) {
    DR_UNROLL(8)
    for (int lane = 0; lane < kLanes; ++lane) row[lane] = first + smaller(lane, count - 1) * stride;
  }
  DR_FN LaneRows(T* data, const Operand& operand, Index first, int count) {
    if (operand.shared() || !operand.lookup) {
      const Index stride = operand.shared() ? 0 : operand.width;
      *this = LaneRows(data + first * stride, stride, count);
      return;
    }
    DR_UNROLL(8)
    for (int lane = 0; lane < kLanes; ++lane) {
      row[lane] = data + operand.lookup[first + smaller(lane, count - 1)] * operand.width;
    }
  }

  DR_FN Register column(int i) const {
    Register values{};
    DR_UNROLL(8)
    for (int lane = 0; lane < kLanes; ++lane) values[lane] = row[lane][i];
    return values;
  }

  DR_FN void set_column(int i, Register values) const {
    DR_UNROLL(8)
    for (int lane = 0; lane < kLanes; ++lane) row[lane][i] = static_cast<T>(values[lane]);
  }

  // The first `width` columns, which go `step` registers apart.
  DR_FN void read(int width, Register* columns, int step = 1) const {
    int i = 0;
#ifdef __AVX2__
    for (; i + 2 <= width; i += 2) {
      __m256d halves[2][kLanes / 4];
      DR_UNROLL(2)
      for (int lane = 0; lane < kLanes; lane += 4) {
        const __m256d even = load_pairs(row[lane] + i, row[lane + 2] + i);
        const __m256d odd = load_pairs(row[lane + 1] + i, row[lane + 3] + i);
        halves[0][lane / 4] = _mm256_unpacklo_pd(even, odd);
        halves[1][lane / 4] = _mm256_unpackhi_pd(even, odd);
      }
      columns[i * step] = joined(halves[0]);
      columns[(i + 1) * step] = joined(halves[1]);
    }
#endif
    for (; i < width; ++i) columns[i * step] = column(i);
  }

  DR_FN void write(int width, const Register* columns, int step = 1) const {
    int i = 0;
#ifdef __AVX2__
    if constexpr (!std::is_integral_v<T>) {
      for (; i + 2 <= width; i += 2) {
        DR_UNROLL(2)
        for (int lane = 0; lane < kLanes; lane += 4) {
          const __m256d a = four_from(columns[i * step], lane);
          const __m256d b = four_from(columns[(i + 1) * step], lane);
          store_pairs(_mm256_unpacklo_pd(a, b), row[lane] + i, row[lane + 2] + i);
          store_pairs(_mm256_unpackhi_pd(a, b), row[lane + 1] + i, row[lane + 3] + i);
        }
      }
    }
#endif
    for (; i < width; ++i) set_column(i, columns[i * step]);
  }

 private:
#if defined(__AVX512F__)
  DR_FN static Register joined(const __m256d* halves) {
    return _mm512_insertf64x4(_mm512_castpd256_pd512(halves[0]), halves[1], 1);
  }
  DR_FN static __m256d four_from(Register v, int lane) {
    return lane == 0 ? _mm512_castpd512_pd256(v) : _mm512_extractf64x4_pd(v, 1);
  }
#elif defined(__AVX2__)
  DR_FN static Register joined(const __m256d* halves) { return halves[0]; }
  DR_FN static __m256d four_from(Register v, int /*lane*/) { return v; }
#endif
};

// The points that one register holds.
struct Group {
  Index first;
  int count;

  template <class T>
  DR_FN LaneRows<T> rows(const Reals& reals, Index width) const {
    return {static_cast<T*>(reals.data) + first * width, width, count};
  }
  template <class T>
  DR_FN Register numbers(const Reals& reals) const {
    return load(static_cast<const T*>(reals.data) + first, count);
  }
  template <class T>
  DR_FN void set_numbers(const Reals& reals, Register values) const {
    store(values, static_cast<T*>(reals.data) + first, count);
  }
  // Of an operand that is float64 whatever the points are.
  DR_FN LaneRows<double> rows(const Operand& operand) const {
    return {operand.data, operand, first, count};
  }
  DR_FN RegisterMask present() const { return greater(splat(count), lane_numbers()); }

  // Adds the `counted` lanes' values to one column of a gradient.
  DR_FN void credit(const Operand& gradient, Index column, Register values,
                    RegisterMask counted) const {
    if (!gradient.data) return;
    values = select(both(counted, present()), values, Register{});
    if (gradient.shared()) {
      gradient.data[column] += sum_of_lanes(values);
      return;
    }
    for (int lane = 0; lane < count; ++lane) gradient.row(first + lane)[column] += values[lane];
  }
};

// The rows of a table that each lane picks by number.
template <class T>
DR_FN LaneRows<const T> picked(const T* table, Index stride, const int* numbers) {
  LaneRows<const T> rows;
  DR_UNROLL(8)
  for (int lane = 0; lane < kLanes; ++lane) rows.row[lane] = table + numbers[lane] * stride;
  return rows;
}

// Writes a group's projections `y` in the form that the job asks for.
template <class T>
DR_FN void store_answers(const ForwardJob& job, Group group, int dim, const Register* x,
                         Register* y) {
  if (job.distance) {
    Register squared{};
    for (int i = 0; i < dim; ++i) {
      y[i] = x[i] - y[i];
      squared += y[i] * y[i];
    }
    group.set_numbers<T>(job.squared, squared);
  }
  if (job.vector.data) group.rows<T>(job.vector, dim).write(dim, y);
}

template <class Run>
DR_FN void for_each_group(Index begin, Index end, Run run) {
  for (Index first = begin; first < end; first += kLanes) {
    run(Group{first, static_cast<int>(smaller<Index>(kLanes, end - first))});
  }
}

// A parameter in the points' own type T, which is how rows that differ by point arrive.
template <class T>
class Parameter {
 public:
  explicit Parameter(const Operand& operand) : operand_(operand) {
    if (operand.data && operand.shared() && !std::is_same_v<T, double>) {
      narrowed_.assign(operand.data, operand.data + operand.width);
    }
    data_ = narrowed_.empty() ? reinterpret_cast<const T*>(operand.data) : narrowed_.data();
  }
  Parameter(const Parameter&) = delete;

  DR_FN explicit operator bool() const { return data_; }
  DR_FN bool shared() const { return operand_.shared(); }
  DR_FN const T* row(Index point) const { return data_ + operand_.start(point); }
  DR_FN LaneRows<const T> rows(Group group) const {
    return {data_, operand_, group.first, group.count};
  }
  // `width` is the parameter's own, given again so that it can be a constant.
  DR_FN LaneRows<const T> rows(Group group, int width) const {
    if (shared() || operand_.lookup) return rows(group);
    return {data_ + group.first * width, width, group.count};
  }
  DR_FN Register numbers(Group group) const {
    if (shared()) return splat(data_[0]);
    return operand_.lookup ? rows(group).column(0) : load(data_ + group.first, group.count);
  }

 private:
  const Operand operand_;
  std::vector<T> narrowed_;
  const T* data_;
};

template <class Visit>
auto with_precision(const Job& job, Visit visit) {
  return job.x.single ? visit(float{}) : visit(double{});
}

DR_FN RegisterMask is_between(double low, Register v, double high) {
  return both(greater(v, splat(low)), greater(splat(high), v));
}

DR_FN RegisterMask is_finite(Register v) { return greater(splat(kInfinity), magnitude(v)); }

}  // namespace drpinn

// Equilibrates [cQ A'; A 0]: geometric means find the variables' units, and Ruiz's method then
// brings each row's largest entry to one. Every scale is a power of two, so no value is rounded,
// and what holds for the scaled programme holds for the given one.
#pragma once

#include "conic/assembly.hpp"
#include "conic/group.hpp"

namespace drpinn::conic {

template <class T>
class Equilibration {
 public:
  // `norms` and `counts` are scratch over the nodes.
  Equilibration(const Assembly& assembly, T* values, T* scale, T* norms, T* counts)
      : dim_(assembly.dim),
        nodes_(assembly.nodes),
        start_(assembly.pattern.start.data()),
        column_(assembly.pattern.column.data()),
        values_(values),
        curvature_(values + assembly.pattern.entries()),
        scale_(scale),
        norms_(norms),
        counts_(counts) {}

  // Scales the values and returns c. The variable j is then y_j / scale_j, and row i is scale_i
  // times the given one.
  T run() {
    fill(scale_, all<T>(1), nodes_);
    normalize_rows();
    if (const auto uneven = either(has_small_columns(), has_lopsided_rows()); any(uneven)) {
      find_units(uneven);
      normalize_rows();
    }
    const T cost = power_of_two(cost_scale());
    for (int pass = 0; pass < kRuizPasses; ++pass) {
      if (pass > 0) measure();
      for (int i = 0; i < nodes_; ++i) {
        // No entry of a semidefinite matrix is beyond those on its diagonal.
        const T own = i < dim_ ? cost * curvature_[i] * scale_[i] * scale_[i] : T{};
        scale_[i] *= reciprocal(square_root(or_one(larger(own, norms_[i]))));
      }
    }
    for (int i = 0; i < nodes_; ++i) {
      scale_[i] = power_of_two(scale_[i]);
      const T own = i < dim_ ? cost * scale_[i] : scale_[i];
      if (i < dim_) curvature_[i] *= own * scale_[i];
      for (int e = start_[i]; e < start_[i + 1]; ++e) values_[e] *= own * scale_[column_[e]];
    }
    return cost;
  }

 private:
  static constexpr int kRuizPasses = 2, kMeanPasses = 8;

  static DR_FN T or_one(T norm) { return select(greater(norm, all<T>(1e-150)), norm, all<T>(1)); }

  template <class Change>
  static DR_FN T by_bits(T value, Change change) {
    std::int64_t bits[kWidth<T>];
    memcpy(bits, &value, sizeof value);
    return gather<T>([&](int lane) DR_INLINED { return change(bits[lane], lane_of(value, lane)); });
  }
  static DR_FN double as_double(std::int64_t bits) {
    double value = 0;
    memcpy(&value, &bits, sizeof value);
    return value;
  }
  // Of positive numbers, and right to a tenth.
  static DR_FN T rough_log2(T value) {
    return by_bits(value, [](std::int64_t bits, double) { return static_cast<double>(bits); }) *
               0x1p-52 -
           1023;
  }
  static DR_FN T rough_exp2(T power) {
    const T safe = select(greater(all<T>(500), magnitude(power)), power, T{});
    return by_bits((safe + 1023) * 0x1p52,
                   [](std::int64_t, double v) { return as_double(static_cast<std::int64_t>(v)); });
  }
  static DR_FN T power_of_two(T value) {
    return by_bits(1.4142135623730951 * value,
                   [](std::int64_t bits, double) { return as_double(bits & 0x7FF0000000000000); });
  }

  DR_FN T row_norm(int i) const {
    T most{};
    for (int e = start_[i]; e < start_[i + 1]; ++e) {
      most = larger(most, magnitude(values_[e]) * scale_[column_[e]]);
    }
    return most;
  }

  // The largest entry of each row and column of A. It first scales the rows by `rescale(i)`.
  template <class Rescale>
  DR_FN void measure(Rescale rescale) {
    fill(norms_, T{}, dim_);
    for (int i = dim_; i < nodes_; ++i) {
      const T own = scale_[i] = rescale(i);
      T most{};
      for (int e = start_[i]; e < start_[i + 1]; ++e) {
        const T entry = magnitude(values_[e]) * own * scale_[column_[e]];
        most = larger(most, entry);
        norms_[column_[e]] = larger(norms_[column_[e]], entry);
      }
      norms_[i] = most;
    }
  }
  void measure() {
    measure([&](int i) DR_INLINED { return scale_[i]; });
  }
  void normalize_rows() {
    measure([&](int i) DR_INLINED { return reciprocal(or_one(row_norm(i))); });
  }

  Mask<T> has_small_columns() const {
    T least = all<T>(1);
    for (int j = 0; j < dim_; ++j) least = smaller(least, or_one(norms_[j]));
    return greater(all<T>(0.05), least);
  }

  // Whether a row's largest entry dwarfs all its others, as between variables in different units.
  Mask<T> has_lopsided_rows() const {
    T least = all<T>(1);
    for (int i = dim_; i < nodes_; ++i) {
      T first{}, second{};
      for (int e = start_[i]; e < start_[i + 1]; ++e) {
        second = larger(second, smaller(first, magnitude(values_[e])));
        first = larger(first, magnitude(values_[e]));
      }
      least = smaller(least, or_one(second * scale_[i]));
    }
    return greater(all<T>(1e-3), least);
  }

  // The cost is brought to the rows' size, so that its own does not matter.
  T cost_scale() const {
    T sum{}, count{};
    for (int j = 0; j < dim_; ++j) {
      const auto curves = greater(curvature_[j], T{});
      sum += where(curves, square_root(or_one(curvature_[j])) * scale_[j]);
      count += where(curves, all<T>(1));
    }
    const T mean = or_one(sum / larger(count, all<T>(1)));
    return 1 / (mean * mean);
  }

  // A few sweeps of Curtis and Reid's least squares on the logarithms, where the root of Q's
  // diagonal counts as one more row. Meanwhile the variables' scales are logarithms.
  void find_units(Mask<T> chosen) {
    const T one = all<T>(1);
    fill(scale_, T{}, dim_);
    const auto balance = [&](int first, int last, auto entry, auto column) DR_INLINED {
      T sum{}, count{};
      for (int e = first; e < last; ++e) {
        const auto counts = greater(entry(e), T{});
        sum += where(counts, rough_log2(entry(e)) + scale_[column(e)]), count += where(counts, one);
      }
      const T mean = sum / larger(count, one);
      for (int e = first; e < last; ++e) {
        const auto counts = greater(entry(e), T{});
        norms_[column(e)] += where(counts, rough_log2(entry(e)) + scale_[column(e)] - mean);
        counts_[column(e)] += where(counts, one);
      }
    };
    for (int pass = 0; pass < kMeanPasses; ++pass) {
      fill(norms_, T{}, dim_), fill(counts_, T{}, dim_);
      balance(
          0, dim_,
          [&](int j) {
            return where(greater(curvature_[j], T{}), square_root(or_one(curvature_[j])));
          },
          [](int j) { return j; });
      for (int i = dim_; i < nodes_; ++i) {
        // What is left of a cancelled entry is no unit.
        const auto entry = [&](int e) {
          return where(greater(magnitude(values_[e]) * scale_[i], all<T>(1e-13)),
                       magnitude(values_[e]));
        };
        balance(start_[i], start_[i + 1], entry, [&](int e) { return column_[e]; });
      }
      for (int j = 0; j < dim_; ++j) scale_[j] -= norms_[j] / larger(counts_[j], one);
    }
    for (int j = 0; j < dim_; ++j) scale_[j] = select(chosen, rough_exp2(scale_[j]), one);
  }

  const int dim_, nodes_;
  const int *start_, *column_;
  T *values_, *curvature_, *scale_, *norms_, *counts_;
};

}  // namespace drpinn::conic

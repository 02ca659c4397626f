// The parameters of an intersection, as the caller gave them.
//
// Constraint c reads low(c) <= row(c) · y <= high(c). The inequalities come first, then the
// equalities, then a pair of bounds for each variable. Each kind of row comes in two blocks, so
// that rows which the batch shares need not be copied beside those of each point.
#pragma once

#include "kernels/rows.hpp"

namespace drpinn {

// Any may be absent. The limits of a matrix follow it.
namespace part {
// clang-format off
enum : std::uint8_t { G, h, E, e, lower, upper, metric, axes, rotation, center, rounding, G2, h2, E2, e2 };
// clang-format on
}  // namespace part

DR_FN int given_rows(Shape s) { return s.count + s.equalities; }
DR_FN int constraint_count(Shape s) { return given_rows(s) + (s.bounded ? s.dim : 0); }

// The constraints from `first` on, whose rows are in the parameter `matrix`.
struct Block {
  int matrix, first, rows;
  DR_FN int limits() const { return matrix + 1; }
};

constexpr int kBlocks = 4;

DR_FN Block block_of(Shape s, int number) {
  switch (number) {
    case 0: return {part::G, 0, s.count - s.second_count};
    case 1: return {part::G2, s.count - s.second_count, s.second_count};
    case 2: return {part::E, s.count, s.equalities - s.second_equalities};
    default: return {part::E2, given_rows(s) - s.second_equalities, s.second_equalities};
  }
}

DR_FN Block block_holding(Shape s, int c) {
  if (c < s.count) return block_of(s, c < s.count - s.second_count ? 0 : 1);
  return block_of(s, c < given_rows(s) - s.second_equalities ? 2 : 3);
}

class Parts {
 public:
  DR_FN explicit Parts(Shape s, Parameters given = nullptr) : shape(s), set(given) {}

  DR_FN int axis(int c) const { return c - given_rows(shape); }  // negative for a row

  DR_FN const double* row(int c) const {
    const Block block = block_holding(shape, c);
    return set[block.matrix] + Index{c - block.first} * shape.dim;
  }
  DR_FN double high(int c) const {
    if (axis(c) >= 0) return set[part::upper][axis(c)];
    const Block block = block_holding(shape, c);
    return set[block.limits()][c - block.first];
  }
  DR_FN double low(int c) const {
    return c < shape.count ? -kInfinity : axis(c) < 0 ? high(c) : set[part::lower][axis(c)];
  }
  DR_FN double value(int c, const double* y) const {
    return axis(c) >= 0 ? y[axis(c)] : dot(row(c), y, shape.dim);
  }

  // The size of a coordinate, for the purpose of judging rounding.
  DR_FN double magnitude(const double* y, int i) const {
    return fabs(y[i]) + (origin ? fabs(origin[i]) : 0);
  }

  // Calls `visit(i, entry)` on the entries of the constraint's normal that are not zero.
  template <class Visit>
  DR_FN void for_each_entry(int c, Visit visit) const {
    if (axis(c) >= 0) return visit(axis(c), 1.0);
    const double* entries = row(c);
    for (int i = 0; i < shape.dim; ++i) {
      if (entries[i] != 0) visit(i, entries[i]);
    }
  }

  // Whether the constraint holds just one variable.
  DR_FN bool is_bound(int c) const {
    int entries = 0;
    for_each_entry(c, [&](int /*i*/, double /*entry*/) { ++entries; });
    return entries == 1;
  }

  DR_FN void clip(double* y, int dim) const {
    for (int i = 0; shape.bounded && i < dim; ++i) {
      y[i] = smaller(larger(y[i], set[part::lower][i]), set[part::upper][i]);
    }
  }

  // The relative errors of the caller's numbers. `part::rounding` holds those of the bounds, the
  // round part and the metric, and then three numbers for each run of rows: how many they are, and
  // the errors of their entries and of their limits. A single number there serves for everything,
  // and without any the points' dtype decides.
  DR_LARGE double matrix_rounding(int c) const {
    if (axis(c) >= 0) return 0;
    // Beside float32 points, entries that float32 can hold have most likely come from it.
    bool is_single = shape.single;
    for (int i = 0; is_single && i < shape.dim; ++i) {
      is_single = fabs(row(c)[i]) <= FLT_MAX && static_cast<float>(row(c)[i]) == row(c)[i];
    }
    return larger<double>(stated(run_of(c) + 1), is_single ? FLT_EPSILON : 0);
  }
  DR_FN double limit_rounding(int c) const {
    return larger(stated(axis(c) >= 0 ? 0 : run_of(c) + 2), answer_rounding());
  }
  DR_FN double round_part_rounding() const { return larger(stated(1), answer_rounding()); }
  DR_FN double metric_rounding() const { return stated(2); }
  DR_FN double answer_rounding() const { return shape.single ? FLT_EPSILON : kEpsilon; }

  Shape shape;
  Parameters set;
  const double* origin = nullptr;  // of these coordinates, if they are not the caller's

 private:
  DR_FN double stated(int at) const {
    if (shape.roundings == 0) return answer_rounding();
    return set[part::rounding][shape.roundings == 1 ? 0 : smaller(at, shape.roundings - 1)];
  }

  DR_FN int run_of(int c) const {
    int at = 3;
    for (double rest = c; at + 3 < shape.roundings && rest >= set[part::rounding][at]; at += 3) {
      rest -= set[part::rounding][at];
    }
    return at;
  }
};

// A face lists independent tight constraints, padded with -1. A lower bound is listed as its
// constraint plus the dimension.
DR_FN int face_width(Shape s) { return smaller(s.dim, constraint_count(s)); }

DR_FN int face_entry(Shape s, int constraint, bool is_low) {
  return constraint + (is_low && constraint >= given_rows(s) ? s.dim : 0);
}

DR_FN int constraint_of(Shape s, int entry) {
  return entry >= given_rows(s) + s.dim ? entry - s.dim : entry;
}

}  // namespace drpinn

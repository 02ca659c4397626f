// Q and the rows as dense arrays, and the coordinates in which Q is the identity.
//
// The variables that their bounds fix stand after the free ones, and each run is padded with zeros
// to whole registers. Inside this engine a node is such a slot, or `width` plus a row's number.
#pragma once

#include "conic/group.hpp"
#include "kernels/rows.hpp"
#include "programs/presolve.hpp"

namespace drpinn::dense {

using conic::Buffer;

inline int padded(int count) { return (count + kLanes - 1) / kLanes * kLanes; }

// out[j] = row(j) · v. Both n and what it writes are whole registers.
inline void picked_products(RowsOf row, int count, const double* v, int n, double* out) {
  const auto take = [&](auto rows, int first) DR_INLINED {
    Register sums[kLanes] = {};
    const double* entries[rows()];
    for (int k = 0; k < rows(); ++k) entries[k] = row(smaller(first + k, count - 1));
    for (int i = 0; i < n; i += kLanes) {
      for (int k = 0; k < rows(); ++k) sums[k] += load(entries[k] + i) * load(v + i);
    }
    store(sums_of_lanes(sums), out + first);
  };
  constexpr int kHalf = (kLanes + 1) / 2;
  int j = 0;
  for (; count - j > kHalf; j += kLanes) take(std::integral_constant<int, kLanes>{}, j);
  if (count - j > 1) take(std::integral_constant<int, kHalf>{}, j);
  if (count - j == 1) take(std::integral_constant<int, 1>{}, j);
}

// out += |weight · row|
inline void add_magnitudes(double* __restrict out, double weight, const double* __restrict row,
                           int n) {
  for (int i = 0; i < n; ++i) out[i] += fabs(weight * row[i]);
}

struct Slots {
  Slots(const programs::Presolve& presolve, std::vector<std::uint8_t> is_fixed);

  int node(int given) const { return given < dim ? of[given] : width + given - dim; }

  std::vector<std::uint8_t> is_fixed;
  std::vector<int> of;  // each variable
  int dim, rows;
  int free, free_width, width, nodes;
  int springs, hinges;  // the first such nodes
  // Whether shared equalities are taken out by a basis of their null space.
  bool eliminates;
  // Whether the coordinates are the variables themselves, so that a bound just fixes one.
  bool is_diagonal;
};

class Rows {
 public:
  explicit Rows(const Slots& slots)
      : entries(Index{slots.rows} * slots.width), lengths(slots.nodes), slots_(slots) {}

  // False if an entry is not finite.
  bool load(const programs::Program& program, const programs::Presolve& presolve, Index point);

  const double* of(int node) const { return &entries[Index{node - slots_.width} * slots_.width]; }
  // To be picked by node.
  RowsOf picked(const int* nodes) const {
    return {of(slots_.width), slots_.width, nodes, slots_.width};
  }
  Index bytes() const { return bytes_of(entries, lengths); }

  Buffer<double> entries;
  Buffer<double> lengths;  // of each node's normal

 private:
  const Slots& slots_;
};

// y = y₀ + T u, where T'(Q + ε)T is the identity. The proximal term ε is zero if Q is definite.
class Coordinates {
 public:
  Coordinates(const Slots& slots, bool is_cost_diagonal);

  // False if Q is not finite, or not clearly semidefinite.
  bool load(const programs::Program& program, const programs::Presolve& presolve, Index point);
  // Restricts T to the null space of those rows.
  void eliminate(const Rows& rows, const std::vector<int>& nodes);

  // out = Q y, or |Q| |y|.
  void apply_cost(const double* y, double* out) const;
  void cost_terms(const double* y, double* out) const;
  RowsOf basis() const { return {basis_.data(), stride}; }
  RowsOf lifts() const { return {lifts_.data(), slots_.free_width}; }
  Index bytes() const { return bytes_of(diagonal, inverse_diagonal, cost_, basis_, lifts_); }

  int count, stride;  // of the coordinates u
  bool is_definite = false;
  Buffer<double> diagonal;          // of Q
  Buffer<double> inverse_diagonal;  // that of (Q + ε)⁻¹
  // The eliminated rows that are independent; the others stay as plain rows. The lift of one is the
  // cheapest change of y that raises that row alone, by one.
  std::vector<int> independent;

 private:
  static constexpr double kProximalShare = 1e-6, kLeastPivot = 1e-9;

  bool is_semidefinite() const;
  bool factor(double share);

  const Slots& slots_;
  const bool is_cost_diagonal_;
  Buffer<double> cost_, basis_, root_;
  std::vector<double> lifts_;
};

}  // namespace drpinn::dense

// One point's programme in terms of nodes, and the way of its answer back to the given rows.
#pragma once

#include "programs/presolve.hpp"

namespace drpinn::programs {

// An answer in terms of nodes. The multiplier of a variable is that of its bounds.
struct NodeAnswer {
  std::vector<double> point, multipliers;
  std::vector<Side> sides;
  double cost = 0;  // without that of the soft rows

  explicit NodeAnswer(const Presolve& presolve)
      : point(presolve.dim), multipliers(presolve.nodes), sides(presolve.nodes) {}
};

class Instance {
 public:
  explicit Instance(const Presolve& presolve)
      : p(presolve.dim),
        weight(presolve.nodes - presolve.springs),
        presolve_(presolve),
        pushing_(presolve.nodes + 1) {}

  // Before the first point of each call. It merges the limits that all the points share.
  void bind(const Program& program);
  Verdict read(Index point);
  // Returns false if there is no start for this point.
  bool read_start(const Start& start, NodeAnswer& guess) const;
  // False, with nothing written, if a clipped mask has not kept its variable at the bound.
  bool write(NodeAnswer& answer, const Answers& answers) const;

  double lower(int node) const { return limits_.lower[node]; }
  double upper(int node) const { return limits_.upper[node]; }
  const double* lowers() const { return limits_.lower.data(); }
  const double* uppers() const { return limits_.upper.data(); }
  Index point() const { return point_; }
  Index bytes() const { return 2 * bytes_of(p, weight) + 48 * Index{presolve_.nodes}; }

  std::vector<double> p;
  double masked_from = kInfinity;  // the size from which a cost is a mask
  std::vector<double> weight;      // of each soft node

 private:
  struct Limits {
    std::vector<double> lower, upper;
    std::vector<int> lower_row, upper_row;  // the given rows that they come from
    Verdict verdict;
  };

  bool is_shared(const Block& block) const {
    return block.has_shared_limits() && block.matrix.values.shared();
  }
  void merge(const Block& block);
  void settle_clashes();
  void clip_masks();
  double soft_cost(const double* y, Side* face) const;

  const Presolve& presolve_;
  const Program* program_ = nullptr;
  Index point_ = 0;
  Limits limits_, shared_;
  mutable std::vector<int> pushing_;
  bool are_all_shared_ = false;
  // A mask is a huge cost that holds its variable at a bound, and would drown the other costs. If a
  // smaller one holds it too, the answer is the same. These are the variables, and their given
  // costs.
  std::vector<std::pair<int, double>> masks_;
};

// The size to which masks are clipped, or infinity if no costs stand that far apart from the
// others.
double mask_level(const double* p, int dim);

void write_failure(const Program& program, Index point, Status status, const Answers& answers);

// One point's linearised optimality conditions, in terms of nodes:
//
//   Q Δy + Σ a Δλ = force,   and   a'Δy - compliance Δλ = shift   for each node.
//
// The compliance of a node that is not held is infinite, and its Δλ is zero.
class FaceEquations {
 public:
  explicit FaceEquations(const Presolve& presolve)
      : compliance(presolve.nodes),
        shift(presolve.nodes),
        change(presolve.nodes),
        is_inequality(presolve.nodes),
        presolve_(presolve) {}

  void read(const Program& program, const FaceSolve& job, Index point);
  // From `step` and `change`.
  void write(const Program& program, Index point) const;

  const double* force = nullptr;
  double* step = nullptr;  // Δy
  std::vector<double> compliance, shift;
  std::vector<double> change;  // Δλ
  std::vector<std::uint8_t> is_inequality;

 private:
  const Presolve& presolve_;
  std::vector<int> held_;  // given rows
};

}  // namespace drpinn::programs

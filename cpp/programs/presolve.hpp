// The structure that a batch shares, reduced to nodes: first the variables, then the rows that are
// left. A row with one entry becomes a bound, and equal or opposite rows become one with two sides.
#pragma once

#include "programs/entries.hpp"

namespace drpinn::programs {

// A given row is `factor` times its node's normal. Where that differs by point, it is the value at
// `offset` in the row's matrix.
struct Origin {
  static constexpr int kZeroRow = -1;
  int node = kZeroRow;
  int block = 0;
  double factor = 1;
  Index offset = -1;
};

class Presolve {
 public:
  // `occupancies` are those of Q and then of each block.
  Presolve(const Program& program, std::vector<Occupancy> occupancies);

  int rows() const { return nodes - dim; }
  bool has_soft_rows() const { return springs < nodes; }

  double factor(const Program& program, Index point, int given) const {
    if (!has_factors) return 1;
    const Origin& origin = origins[given];
    if (origin.offset < 0) return origin.factor;
    return program.blocks[origin.block].matrix.values.at(point)[origin.offset];
  }

  // Calls use(entries, matrix, row) with the given row that stands for this node.
  template <class Use>
  auto with_row(const Program& program, int node, Use use) const {
    const int given = sources[node - dim];
    const int block = origins[given].block;
    return use(entries[block], program.blocks[block].matrix, given - program.blocks[block].first);
  }

  Index bytes() const;

  int dim;
  int springs = 0, hinges = 0, nodes = 0;  // where those rows begin, and where all end
  Entries cost;
  std::vector<Entries> entries;
  std::vector<Origin> origins;  // of each given row
  std::vector<int> sources;     // the given row of each node after the variables
  std::vector<int> equalities;  // the nodes that are equalities whatever their limits
  Index row_entries = 0, cost_entries = 0;
  bool is_cost_diagonal = true;
  bool has_factors = false;  // other than one
  bool is_cost_shared = true, are_rows_shared = true;

 private:
  void reduce_hard_rows(const Program& program);
  void join_opposite_rows(const Program& program, const std::vector<int>& candidates,
                          std::vector<int>& leaders);
  void add_node(const Program& program, int given);
};

}  // namespace drpinn::programs

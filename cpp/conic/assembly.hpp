// The pattern of the matrix [Q A'; A 0] over the nodes, and where its values come from.
#pragma once

#include "conic/symbolic.hpp"
#include "programs/presolve.hpp"

namespace drpinn::conic {

class Assembly {
 public:
  Assembly(const programs::Program& program, const programs::Presolve& presolve)
      : dim(presolve.dim),
        nodes(presolve.nodes),
        is_shared(presolve.is_cost_shared && presolve.are_rows_shared),
        rows(program.blocks.size()) {
    list_cost(program, presolve);
    for (int node = dim; node < nodes; ++node) {
      std::vector<Term>& terms = rows[presolve.origins[presolve.sources[node - dim]].block];
      presolve.with_row(program, node, [&](const auto& entries, const auto& matrix, int row) {
        entries.of_row(matrix, row,
                       [&](int column, Index offset) { terms.push_back({slot(column), offset}); });
      });
      end_row();
    }
    for (Term& term : diagonal) term.slot += pattern.entries();
    symbolic = Symbolic::of(pattern, dim);
  }

  // As `Symbolic` lays them out.
  int values() const { return pattern.entries() + dim + 1; }

  Index bytes() const {
    Index total = bytes_of(pattern.start, pattern.column, diagonal, beside);
    for (const std::vector<Term>& terms : rows) total += bytes_of(terms);
    return total + (symbolic ? symbolic->bytes() : 0);
  }

  struct Term {
    int slot;
    Index offset;  // among the given matrix's values
  };

  const int dim, nodes;
  const bool is_shared;
  Pattern pattern;
  std::vector<Term> diagonal, beside;   // of Q; those beside the diagonal count half
  std::vector<std::vector<Term>> rows;  // of each block
  std::shared_ptr<const Symbolic> symbolic;

 private:
  // Columns come in rising order.
  int slot(int column) {
    const auto count = static_cast<int>(pattern.column.size());
    if (count > pattern.start.back() && pattern.column.back() == column) return count - 1;
    pattern.column.push_back(column);
    return count;
  }
  void end_row() { pattern.start.push_back(static_cast<int>(pattern.column.size())); }

  void list_cost(const programs::Program& program, const programs::Presolve& presolve) {
    // The entries above the diagonal, which wait for the row of their mirror images.
    std::vector<std::vector<std::pair<int, Index>>> waiting(presolve.is_cost_diagonal ? 1 : dim);
    for (int row = 0; row < dim; ++row) {
      auto& below = waiting[presolve.is_cost_diagonal ? 0 : row];
      const auto mirrored = static_cast<Index>(below.size());
      presolve.cost.of_row(program.Q, row, [&](int column, Index offset) {
        if (column == row) diagonal.push_back({row, offset});
        if (column < row) below.emplace_back(column, offset);
        if (column > row) waiting[column].emplace_back(row, offset);
      });
      std::inplace_merge(below.begin(), below.begin() + mirrored, below.end(),
                         [](const auto& a, const auto& b) { return a.first < b.first; });
      for (const auto& [column, offset] : below) beside.push_back({slot(column), offset});
      end_row();
    }
  }
};

}  // namespace drpinn::conic

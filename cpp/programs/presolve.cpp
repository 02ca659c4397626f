#include "programs/presolve.hpp"

#include "cpu/drivers/parallel.hpp"

namespace drpinn::programs {

Occupancy occupancy_of(const Matrix& matrix, int threads) {
  const Array& values = matrix.values;
  if (matrix.form != Form::dense || values.shared()) return {};
  Occupancy seen(values.width, 0);
  const auto look = [&](Index first, Index last, Index begin, Index end) {
    Numbers{values.data, values.single}.typed([&](const auto* all) {
      std::uint8_t* __restrict marks = seen.data();
      for (Index row = first; row < last; ++row) {
        const auto* entries = all + row * values.width;
        for (Index e = begin; e < end; ++e) marks[e] |= static_cast<std::uint8_t>(entries[e] != 0);
      }
    });
  };
  // The first point mostly tells, and then the others are not read.
  look(0, 1, 0, values.width);
  if (4 * std::count(seen.begin(), seen.end(), 1) > 3 * values.width) return {};
  const double cost = 0.2 * static_cast<double>(values.rows);
  share(Chunks::of(values.width, cost, threads, 64), threads,
        [&](Chunk chunk) { look(1, values.rows, chunk.begin, chunk.end); });
  return seen;
}

Presolve::Presolve(const Program& program, std::vector<Occupancy> occupancies)
    : dim(program.dim),
      nodes(program.dim),
      cost(program.Q, program.dim, std::move(occupancies[0])),
      origins(program.rows),
      is_cost_shared(program.Q.values.shared()) {
  for (int row = 0; row < dim; ++row) {
    int beside = 0;
    cost.of_row(program.Q, row, [&](int column, Index /*offset*/) {
      ++cost_entries;
      beside += static_cast<int>(column != row);
    });
    is_cost_diagonal = is_cost_diagonal && beside == 0;
  }
  for (const Block& block : program.blocks) {
    const auto number = static_cast<int>(entries.size());
    entries.emplace_back(block.matrix, dim, std::move(occupancies[number + 1]));
    for (int row = 0; row < block.matrix.height; ++row) origins[block.first + row].block = number;
  }
  reduce_hard_rows(program);
  has_factors = std::any_of(origins.begin(), origins.end(), [](const Origin& origin) {
    return origin.factor != 1 || origin.offset >= 0;
  });
  for (const Law law : {Law::spring, Law::hinge}) {
    (law == Law::spring ? springs : hinges) = nodes;
    for (const Block& block : program.blocks) {
      for (int row = 0; block.law == law && row < block.matrix.height; ++row) {
        add_node(program, block.first + row);
      }
    }
  }
}

void Presolve::add_node(const Program& program, int given) {
  const Block& block = program.blocks[origins[given].block];
  origins[given].node = nodes++;
  sources.push_back(given);
  row_entries += entries[origins[given].block].count(block.matrix, given - block.first);
  are_rows_shared = are_rows_shared && block.matrix.values.shared();
}

// The barrier has a term for each given row, so with smoothing no two may share a node.
void Presolve::reduce_hard_rows(const Program& program) {
  const bool merges = program.smoothing == 0;
  bool has_bounds = false;
  std::vector<int> general, candidates;
  for (const Block& block : program.blocks) {
    if (block.is_soft()) continue;
    const Matrix& matrix = block.matrix;
    const bool may_bound = merges || (matrix.form == Form::identity && !has_bounds);
    has_bounds = has_bounds || matrix.form == Form::identity;
    for (int row = 0; row < matrix.height; ++row) {
      Origin& origin = origins[block.first + row];
      const Entries& walk = entries[origin.block];
      const int count = walk.count(matrix, row);
      if (count == 1 && may_bound) {
        walk.of_row(matrix, row, [&](int column, Index offset) {
          origin.node = column;
          if (matrix.values.shared()) origin.factor = Entries::values_of(matrix, 0)[offset];
          if (!matrix.values.shared()) origin.offset = offset;
        });
      } else if (count > 0) {
        general.push_back(block.first + row);
        if (merges && matrix.values.shared()) candidates.push_back(block.first + row);
      }
    }
  }
  std::vector<int> leaders(program.rows, -1);
  join_opposite_rows(program, candidates, leaders);
  for (const int given : general) {
    if (leaders[given] < 0) add_node(program, given);
    if (leaders[given] >= 0) origins[given].node = origins[leaders[given]].node;
    if (program.blocks[origins[given].block].law == Law::equal) {
      equalities.push_back(origins[given].node);
    }
  }
  std::sort(equalities.begin(), equalities.end());
  equalities.erase(std::unique(equalities.begin(), equalities.end()), equalities.end());
}

// Rows that are equal up to their sign have the same product with any vector, so they sort
// together.
void Presolve::join_opposite_rows(const Program& program, const std::vector<int>& candidates,
                                  std::vector<int>& leaders) {
  std::vector<double> probe(dim);
  std::uint64_t state = 1;
  for (double& entry : probe) {
    state = state * 6364136223846793005ULL + 1442695040888963407ULL;
    entry = 1 + static_cast<double>(state >> 11) * 0x1p-53;
  }
  struct Keyed {
    double product;
    int given;
  };
  std::vector<Keyed> keyed;
  for (const int given : candidates) {
    const int number = origins[given].block;
    const Block& block = program.blocks[number];
    const double product =
        entries[number].times(block.matrix, 0, given - block.first, probe.data());
    if (std::isfinite(product)) keyed.push_back({product, given});
  }
  std::sort(keyed.begin(), keyed.end(), [](Keyed a, Keyed b) {
    return std::pair(fabs(a.product), a.given) < std::pair(fabs(b.product), b.given);
  });
  using Listed = std::vector<std::pair<int, double>>;
  const auto list = [&](Keyed row, Listed& out) {
    const int number = origins[row.given].block;
    const Block& block = program.blocks[number];
    const Numbers values = Entries::values_of(block.matrix, 0);
    const double sign = copysign(1, row.product);
    out.clear();
    entries[number].of_row(block.matrix, row.given - block.first, [&](int column, Index offset) {
      out.emplace_back(column, sign * values[offset]);
    });
  };
  Listed first, second;
  for (std::size_t leader = 0, k = 1; k < keyed.size(); ++k) {
    if (fabs(keyed[k].product) != fabs(keyed[leader].product)) {
      leader = k;
      continue;
    }
    if (k == leader + 1) list(keyed[leader], first);
    list(keyed[k], second);
    if (first != second) continue;
    leaders[keyed[k].given] = keyed[leader].given;
    origins[keyed[k].given].factor =
        copysign(1, keyed[k].product) * copysign(1, keyed[leader].product);
  }
}

Index Presolve::bytes() const {
  Index total = cost.bytes() + bytes_of(origins, sources, equalities);
  for (const Entries& walk : entries) total += walk.bytes();
  return total;
}

}  // namespace drpinn::programs

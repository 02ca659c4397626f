#include "conic/orderings.hpp"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <utility>

namespace drpinn::conic {

std::vector<int> minimum_degree_order(const Pattern& pattern) {
  const int size = pattern.size();
  Eigen::SparseMatrix<char> upper(size, size);
  upper.reserve(pattern.entries() + size);
  for (int row = 0; row < size; ++row) {
    upper.startVec(row);
    for (int e = pattern.start[row]; e < pattern.start[row + 1]; ++e) {
      upper.insertBack(pattern.column[e], row) = 1;
    }
    upper.insertBack(row, row) = 1;
  }
  upper.finalize();
  Eigen::AMDOrdering<int>::PermutationType order;
  Eigen::AMDOrdering<int>()(upper.selfadjointView<Eigen::Upper>(), order);
  return {order.indices().data(), order.indices().data() + size};
}

std::vector<int> variables_first_order(const Pattern& pattern, int variables, double most) {
  const int size = pattern.size();
  std::vector<int> place(size, -1);  // among the rest
  for (int row = 0; row < variables; ++row) {
    for (int e = pattern.start[row]; e < pattern.start[row + 1]; ++e)
      place[row] = place[pattern.column[e]] = 0;
  }
  std::vector<double> degrees(variables, 0);
  for (int e = pattern.start[variables]; e < pattern.entries(); ++e) ++degrees[pattern.column[e]];
  std::vector<int> order, rest;
  double entries = 0, multiplications = 0;
  for (int node = 0; node < size; ++node) {
    if (node >= variables || place[node] == 0) {
      place[node] = static_cast<int>(rest.size());
      rest.push_back(node);
    } else {
      order.push_back(node);
      entries += degrees[node], multiplications += degrees[node] * degrees[node] / 2;
    }
  }
  if (rest.empty() || entries < 4.0 * static_cast<double>(order.size()) || order.empty() ||
      multiplications > most)
    return {};
  // Two of the rest are joined if they were, or if they share such a variable.
  Pattern reduced;
  std::vector<std::vector<int>> sharers(variables);
  std::vector<int> seen(rest.size(), -1);
  for (const int node : rest) {
    const auto join = [&](int other) {
      if (std::exchange(seen[other], node) != node) reduced.column.push_back(other);
    };
    for (int e = pattern.start[node]; e < pattern.start[node + 1]; ++e) {
      const int column = pattern.column[e];
      if (place[column] >= 0) join(place[column]);
      if (place[column] >= 0) continue;
      for (const int other : sharers[column]) join(other);
      sharers[column].push_back(place[node]);
    }
    std::sort(reduced.column.begin() + reduced.start.back(), reduced.column.end());
    reduced.start.push_back(static_cast<int>(reduced.column.size()));
  }
  for (const int step : minimum_degree_order(reduced)) order.push_back(rest[step]);
  return order;
}

}  // namespace drpinn::conic

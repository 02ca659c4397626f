// Dependent equalities whose limits were rounded clash, as marginals do that sum to one in float32.
// Here each limit gives way in proportion to its size, so that the search meets a consistent
// system.
#pragma once

#include "conic/intervals.hpp"

namespace drpinn::conic {

// Proximal steps on the equalities alone remove all of the residual but their clash. A lane is
// changed only if that is within `leniency` of each limit. Returns the lanes that clash at all.
template <class T>
LaneSet reconcile_equalities(Problem<T>& problem, KktSystem<T>& kkt, Iterate<T>& at,
                             double leniency) {
  constexpr double kShare = 1e-8, kLeastWeight = 1e-4;
  const int dim = problem.dim, hard = problem.springs;
  const T rigid = all<T>(kRigid);
  T largest = all<T>(DBL_MIN);
  for (int i = dim; i < hard; ++i)
    largest = larger(largest, where(problem.is_fixed(i), magnitude(problem.upper[i])));
  const auto size_of = [&](int i) {
    return larger(magnitude(problem.upper[i]), kLeastWeight * largest);
  };
  for (int node = 0; node < problem.nodes; ++node) {
    const auto fixed = node < hard ? problem.is_fixed(node) : Mask<T>{};
    at.w[node] = node < dim ? where(fixed, problem.upper[node]) : T{};
    at.diagonal[node] = node < dim ? select(fixed, rigid, all<T>(1))
                                   : -select(fixed, kShare * size_of(node) / largest, rigid);
    at.right[node] = T{};
  }
  kkt.factor(at.diagonal.data(), all<T>(1), all<T>(kShare * kLeastWeight));
  T residual{}, change{};
  for (int round = 0; round < 4; ++round) {
    kkt.multiply(at.w.data(), at.product.data());
    fill(at.step.data(), T{}, problem.nodes);
    residual = change = T{};
    for (int i = dim; i < hard; ++i) {
      const T left = at.step[i] = where(problem.is_fixed(i), problem.upper[i] - at.product[i]);
      change = larger(change, magnitude(left - std::exchange(at.right[i], left)));
      residual = larger(residual, magnitude(left) / size_of(i));
    }
    if (round == 3) break;
    kkt.solve(at.step.data());
    for (int j = 0; j < dim; ++j) at.w[j] += at.step[j];
  }
  const auto clashes = greater(residual, all<T>(programs::kExact));
  const auto has_settled = greater(1e-3 * residual * largest, change);
  const auto gives_way = both(both(clashes, has_settled), greater(all<T>(leniency), residual));
  for (int i = dim; i < hard; ++i) {
    const auto moves =
        both(both(gives_way, problem.is_fixed(i)), greater(magnitude(problem.upper[i]), T{}));
    problem.upper[i] = select(moves, at.product[i], problem.upper[i]);
    problem.lower[i] = select(moves, at.product[i], problem.lower[i]);
  }
  return bits_of(clashes);
}

}  // namespace drpinn::conic

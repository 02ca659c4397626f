// Checks the optimality conditions of a group's answers.
#pragma once

#include "conic/problem.hpp"

namespace drpinn::conic {

// Of a `programs::Side` in each lane.
template <class T>
DR_FN Mask<T> is_free(T side) {
  return greater(all<T>(0.5), magnitude(side));
}
template <class T>
DR_FN Mask<T> is_held(T side) {
  return greater(all<T>(0.5), magnitude(magnitude(side) - 1));
}

struct Demands {
  double tolerance = programs::kAcceptable;
  double leniency = 0;  // for rows that cannot all hold
};

template <class T>
struct Candidate {
  const T *w, *product;  // the variables and the rows' multipliers, and K times that
  const T* forces;       // the multipliers of the bounds
  const T* sides;        // without them, the hard limits must only hold
};

// The errors of an answer in the optimality conditions, each against its own equation's terms.
template <class T>
struct Errors {
  T primal{}, dual{};
  // The same as `primal`, but a point that has drifted far excuses only its rounding.
  T primal_nearby{};
  T cancelled{};  // the largest dual residual against the cost's gradient
};

template <class T>
Errors<T> errors_of(const Problem<T>& problem, const KktSystem<T>& kkt, const Candidate<T>& answer,
                    const Sizes<T>& sizes, const Demands& demands, T* terms) {
  kkt.sum_terms(answer.w, terms);
  const T primal_floor = programs::kLeastShare * sizes.point;
  const T dual_floor = programs::kLeastShare * sizes.multipliers;
  const bool is_strict = demands.tolerance < programs::kExact;
  Errors<T> errors;
  const auto worsen = [](T& error, T part, T whole)
                          DR_INLINED { error = larger(error, part * reciprocal(whole)); };
  for (int node = 0; node < problem.nodes; ++node) {
    const bool is_row = node >= problem.dim;
    const T give = is_row ? problem.compliance(node) * answer.w[node] : T{};
    const T value = is_row ? answer.product[node] - give : answer.w[node];
    const T lower = problem.lower[node], upper = problem.upper[node];
    T off = larger(value - upper, lower - value);
    if (answer.sides) {
      const T side = answer.sides[node], inside = select(greater(side, T{}), upper, lower) - value;
      off =
          select(is_free(side), off, select(is_held(side), magnitude(inside), 0.5 * side * inside));
    }
    const T own = is_row ? terms[node] + magnitude(give) : magnitude(value);
    T whole = own + primal_floor;
    // A projection's row holds to its own terms, unless those are themselves rounding.
    if (is_strict && is_row)
      whole = select(greater(own, kNoise * sizes.point), smaller(whole, 100 * own), whole);
    if (answer.sides || node < problem.hinges) {
      worsen(errors.primal, off, whole);
      worsen(errors.primal_nearby, off, smaller(whole, 1e2 * problem.point_unit + 1e-4 * whole));
    }
    // Of a multiplier with the wrong sign, which the answer will not have.
    const T force = is_row ? answer.w[node] : answer.forces[node];
    const T wrong =
        answer.sides ? where(greater(upper, lower), larger(-answer.sides[node] * force, T{})) : T{};
    if (is_row) errors.cancelled = larger(errors.cancelled, wrong);
    if (is_row) continue;
    const T residual = magnitude(answer.product[node] + problem.p[node] + force) + wrong;
    const T cost = terms[node] + magnitude(problem.p[node]);
    worsen(errors.dual, residual, cost + dual_floor);
    // An outlier's own rounding is not held against the gradient of the others.
    const auto is_outlier = greater(magnitude(problem.p[node]), 1e3 * problem.most_gradient);
    errors.cancelled = larger(errors.cancelled, where(unless(is_outlier), residual));
  }
  errors.cancelled /= smaller(sizes.gradient, problem.usual_gradient());
  return errors;
}

}  // namespace drpinn::conic

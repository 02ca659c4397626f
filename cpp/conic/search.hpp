// Solves a group: the interior-point method, with a try at the exact face at each of a few depths.
#pragma once

#include "conic/face_search.hpp"
#include "conic/interior_point.hpp"

namespace drpinn::conic {

template <class T>
class Search {
 public:
  explicit Search(const programs::Presolve& presolve)
      : problem(presolve),
        path(problem, presolve.nodes - presolve.hinges),
        face(problem, path.at) {}

  // The active-set method alone, from the guess in `path.at` for the `warm` lanes. Where the cost
  // curves it mostly succeeds from no guess too, in fewer and cheaper steps than the path takes.
  // Returns the lanes that it has solved.
  LaneSet try_directly(KktSystem<T>& kkt, LaneSet lanes, LaneSet warm, const Demands& demands) {
    if (smooths()) return 0;
    const LaneSet blind = lanes & ~warm & bits_of(problem.is_curved);
    if (warm != 0) face.guess(warm, path.at);
    if (blind != 0) face.guess_blindly(blind, kkt);
    return (warm | blind) == 0 ? 0 : face.run(kkt, warm | blind, kFromAfar, demands);
  }

  // `diagnose(lanes)` returns those of them that have no answer. `settle(lanes)` takes an answer
  // from the path itself, with the bounds' multipliers in `path.at.step`; an exact one may still
  // follow. Returns the lanes whose exact answers are in `face`.
  template <class Diagnose, class Settle>
  LaneSet solve(KktSystem<T>& kkt, LaneSet lanes, const Demands& demands, Diagnose diagnose,
                Settle settle) {
    const bool smooths = this->smooths();
    LaneSet exact = 0, trusted = 0, settled = 0;
    T goal = smooths ? all<T>(programs::kRefined)
                     : select(problem.is_curved, all<T>(kCurvedGoal), all<T>(kFlatGoal));
    path.start(kkt);
    while (lanes != 0) {
      const Pause pause = path.iterate(kkt, lanes, goal, trusted);
      const LaneSet paused = pause.arrived | pause.exhausted;
      LaneSet over = pause.exhausted | (paused & bits_of(greater(all<T>(kDeepestGoal), goal)));
      if (const LaneSet good = paused & acceptable(kkt, demands); good != 0) {
        settle(good);
        over |= good & (smooths ? good : settled);
        settled |= good;
      }
      if (!smooths && paused != 0) {
        face.guess(paused, path.at);
        exact |= face.run(kkt, paused, kFromThePath, demands);
      }
      const LaneSet doubtful = (pause.diverging | over) & ~(exact | settled | trusted);
      if (doubtful != 0) over |= diagnose(doubtful);
      trusted |= doubtful | pause.diverging;
      lanes &= ~(exact | over);
      goal = select(mask_of<T>(pause.arrived), 1e-3 * smaller(goal, path.error), goal);
    }
    return exact;
  }

  Index bytes() const { return problem.bytes() + path.bytes() + face.bytes(); }

  Problem<T> problem;
  InteriorPoint<T> path;
  FaceSearch<T> face;

 private:
  static constexpr Patience kFromAfar{12, 3}, kFromThePath{5, 1};
  // The errors of the path at which the face is first tried, and last.
  static constexpr double kCurvedGoal = 1e-4, kFlatGoal = 1e-7, kDeepestGoal = 1e-15;

  bool smooths() const { return any(greater(problem.smoothing, T{})); }

  LaneSet acceptable(const KktSystem<T>& kkt, const Demands& demands) {
    const T tolerance = all<T>(demands.tolerance);
    const T lenient = all<T>(larger(demands.tolerance, demands.leniency));
    if (!any(greater(lenient, path.error))) return 0;
    const auto is_close =
        both(greater(lenient, path.error), greater(tolerance, path.relative_gap()));
    T* forces = path.at.step.data();
    path.write_forces(forces);
    Sizes<T> sizes = path.sizes;
    sizes.point = smaller(sizes.point, problem.most_size);
    const Errors<T> errors =
        errors_of(problem, kkt, {path.at.w.data(), path.at.product.data(), forces, nullptr}, sizes,
                  demands, path.at.right.data());
    return bits_of(is_close) & bits_of(greater(lenient, errors.primal_nearby)) &
           bits_of(greater(tolerance, errors.dual)) &
           bits_of(greater(all<T>(programs::kMostCancelled), errors.cancelled));
  }
};

}  // namespace drpinn::conic

// Mehrotra's predictor-corrector method from an infeasible start, with proximal terms about the
// iterate. It follows the central path only until the active face shows; face_search.hpp finishes.
// It proves no programme empty or unbounded, and only says which lanes look so.
#pragma once

#include "conic/intervals.hpp"
#include "conic/proximal_schedule.hpp"

namespace drpinn::conic {

// Why the lanes have paused.
struct Pause {
  LaneSet arrived = 0, diverging = 0, exhausted = 0;
};

template <class T>
class InteriorPoint {
 public:
  InteriorPoint(const Problem<T>& problem, int most_hinges)
      : at(problem.nodes),
        problem_(problem),
        bounds_(problem, at, problem.dim),
        rows_(problem, at, problem.nodes - problem.dim),
        hinges_(problem, at, most_hinges) {}

  void start(KktSystem<T>& kkt) {
    const Problem<T>& given = problem_;
    const T stiffness = given.gradient_unit / given.point_unit;
    const Sizes<T> units{given.point_unit, given.gradient_unit, given.gradient_unit};
    const Regularization<T> proximal = regularization(kkt, units, 1e-7);
    degree_ = bounds_.pull(0, given.dim, stiffness, proximal) +
              rows_.pull(given.dim, given.hinges, stiffness, proximal) +
              hinges_.pull(given.hinges, given.nodes, stiffness, proximal);
    kkt.factor(at.diagonal.data(), proximal.primal, proximal.dual);
    std::copy_n(at.right.data(), given.nodes, at.w.data());
    kkt.solve(at.w.data());
    kkt.multiply(at.w.data(), at.product.data());
    Margins<T> most{};
    for_each_cone([&](auto& cone) { cone.measure_start(stiffness, most); });
    const Margins<T> least{larger(.3 * most.slack, 0.1 * given.point_unit),
                           larger(most.multiplier, 0.1 * given.gradient_unit)};
    for_each_cone([&](auto& cone) { cone.start(stiffness, least); });
    schedule_ = {};
    best_ = all<T>(kInfinity);
    iterations_ = idle_ = T{};
  }

  // Until each of the lanes has an error under its `goal`, or is in trouble. Those that are
  // `trusted` are known to have an answer.
  Pause iterate(KktSystem<T>& kkt, LaneSet lanes, T goal, LaneSet trusted) {
    Pause pause;
    for (;;) {
      linearize(kkt);
      const T far = all<T>(kDiverged);
      const LaneSet suspect =
          bits_of(
              greater(sizes.multipliers, far * larger(sizes.gradient, problem_.gradient_unit))) |
          bits_of(greater(sizes.point, far * problem_.point_unit)) |
          bits_of(greater(idle_, all<T>(kSuspectIdle)));
      const LaneSet spent = ~bits_of(is_finite(error)) |
                            bits_of(greater(iterations_, all<T>(kMostIterations))) |
                            bits_of(greater(idle_, all<T>(kMostIdle)));
      pause.arrived |= lanes & bits_of(greater(goal, error));
      lanes &= ~pause.arrived;
      pause.exhausted |= lanes & spent;
      lanes &= ~spent;
      pause.diverging |= lanes & suspect & ~trusted;
      lanes &= ~pause.diverging;
      if (lanes == 0) return pause;
      step(kkt, lanes);
    }
  }

  // With smoothing it is the largest relative error of a product s z.
  T relative_gap() const {
    const T forces = problem_.force_size(at.w.data(), quadratic_, at.side.data(), sizes);
    const T unit = smaller(sizes.point, problem_.most_size) *
                   smaller(smaller(forces, sizes.gradient), problem_.usual_gradient());
    return select(greater(problem_.smoothing, T{}), off_centre_, gap_ / unit);
  }

  void write_forces(T* forces) { bounds_.write_forces(forces); }
  Index bytes() const { return at.bytes() + bounds_.bytes() + rows_.bytes() + hinges_.bytes(); }

  Iterate<T> at;
  Sizes<T> sizes{};
  T error{};  // the largest of the residuals and the mean product s z, relatively

 private:
  static constexpr int kMostIterations = 200, kSuspectIdle = 12, kMostIdle = 40;
  static constexpr double kDiverged = 1e7;  // units
  static constexpr double kToBoundary = 0.99;

  template <class Visit>
  void for_each_cone(Visit visit) {
    visit(bounds_), visit(rows_), visit(hinges_);
  }

  void linearize(const KktSystem<T>& kkt) {
    const auto quadratic = kkt.multiply(at.w.data(), at.product.data());
    quadratic_ = quadratic.size;
    sizes = problem_.sizes(at.w.data(), quadratic_);
    proximal_ = regularization(kkt, sizes, schedule_.shares());
    Tally<T> tally;
    for_each_cone([&](auto& cone) { cone.linearize(proximal_, tally); });
    gap_ = tally.gap;
    off_centre_ = tally.off_centre / problem_.smoothing;
    errors_ = {tally.primal / sizes.point,
               tally.dual / larger(sizes.gradient, 1e-3 * sizes.multipliers),
               gap_ / (larger(degree_, all<T>(1)) * sizes.point * sizes.gradient)};
    const T centrality = select(greater(problem_.smoothing, T{}), off_centre_, errors_.centrality);
    // A maximum may drop a NaN, and a sum does not.
    error = larger(larger(errors_.primal, errors_.dual), centrality) + 0 * (gap_ + quadratic.form);
  }

  void step(KktSystem<T>& kkt, LaneSet lanes) {
    const LaneSet spoiled =
        lanes & kkt.factor(at.diagonal.data(), proximal_.primal, proximal_.dual);
    // Then the step begins again, with larger proximal terms in those lanes.
    if (any(schedule_.raise(mask_of<T>(spoiled), errors_))) return;
    const auto moves = mask_of<T>(lanes), has_improved = greater(0.8 * best_, error);
    best_ = select(both(moves, has_improved), error, best_);
    idle_ = select(moves, where(unless(has_improved), idle_ + 1), idle_);
    iterations_ += where(moves, all<T>(1));

    kkt.solve(at.step.data());
    const T target = predict();
    // At the smoothing's own point of the path, plain Newton steps converge.
    const T trust = where(unless(greater(problem_.smoothing, target)), all<T>(1));
    for_each_cone([&](auto& cone) { cone.centre(larger(target, problem_.smoothing), trust); });
    kkt.solve(at.step.data());
    Reach<T> reach;
    for_each_cone([&](auto& cone) { cone.direct(reach); });
    const Steps<T> steps{moves, kToBoundary / larger(reach.primal, all<T>(kToBoundary)),
                         kToBoundary / larger(reach.dual, all<T>(kToBoundary)),
                         sizes.gradient / sizes.point};
    for_each_cone([&](auto& cone) { cone.advance(steps); });
    schedule_.follow(moves, errors_, steps.primal, steps.dual);
  }

  // The product s z to aim at, from how far the predictor gets.
  T predict() {
    const T one = all<T>(1), tiny = all<T>(DBL_MIN);
    Reach<T> affine;
    for_each_cone([&](auto& cone) { cone.predict(affine); });
    const T primal = 1 / larger(affine.primal, one), dual = 1 / larger(affine.dual, one);
    const T left =
        gap_ + primal * affine.by_primal + dual * affine.by_dual + primal * dual * affine.by_both;
    const T ratio = clamp(left / larger(gap_, tiny), T{}, one);
    // The products must not run far ahead of the residuals, or the matrix loses all its digits.
    const T lag = 1e-5 * larger(errors_.primal, errors_.dual) / larger(errors_.centrality, tiny);
    return larger(ratio * ratio * ratio, smaller(lag, one)) * gap_ / larger(degree_, one);
  }

  const Problem<T>& problem_;
  Intervals<T, Barrier<T>, false> bounds_;
  Intervals<T, Barrier<T>, true> rows_;
  Intervals<T, CappedBarrier<T>, true> hinges_;
  Regularization<T> proximal_{};
  ProximalSchedule<T> schedule_;
  PathErrors<T> errors_;
  T degree_{}, gap_{}, off_centre_{}, quadratic_{};
  T iterations_{}, best_{}, idle_{};  // idle are the iterations since the error last fell
};

}  // namespace drpinn::conic

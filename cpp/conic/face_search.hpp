// The primal-dual active-set method, from a good guess: solve with the guessed sides as equalities,
// then hold what is violated and release what pulls the wrong way.
//
// The equalities may be dependent and Q singular, so each solve is a proximal step, and the steps
// are repeated until the true residual is gone. What is not unique thus stays as it was guessed.
#pragma once

#include <utility>

#include "conic/face_progress.hpp"
#include "conic/intervals.hpp"

namespace drpinn::conic {

// The proximal terms' share of the answer's own sizes. It is about the error that a step leaves,
// and the factor's rounding grows as its inverse. Where the cost is flat, the pivots rest on both
// terms.
constexpr double kFaceShare = 2e-9, kFlatFaceShare = 3e-8;

template <class T>
class FaceSearch {
 public:
  // It borrows the iterate's scratch.
  FaceSearch(const Problem<T>& problem, Iterate<T>& scratch)
      : w(problem.nodes),
        side(problem.nodes),
        forces(problem.dim),
        problem_(problem),
        product_(scratch.product.data()),
        diagonal_(scratch.diagonal.data()),
        step_(scratch.step.data()),
        terms_(scratch.right.data()) {}

  void reset() {
    fill(w.data(), T{}, problem_.nodes);
    fill(side.data(), T{}, problem_.nodes);
    proximal = {all<T>(1), all<T>(1)};
  }

  void guess(LaneSet lanes, const Iterate<T>& from) {
    const auto chosen = mask_of<T>(lanes);
    for (int node = 0; node < problem_.nodes; ++node) {
      const auto must_hold = both(problem_.is_fixed(node), is_free(from.side[node]));
      w[node] = select(chosen, from.w[node], w[node]);
      side[node] = select(chosen, select(must_hold, all<T>(1), from.side[node]), side[node]);
    }
  }

  // The least point of Q's diagonal alone, within the bounds.
  void guess_blindly(LaneSet lanes, const KktSystem<T>& kkt) {
    const auto chosen = mask_of<T>(lanes);
    const T one = all<T>(1);
    for (int node = 0; node < problem_.nodes; ++node) {
      T state = where(problem_.is_fixed(node), one), value{};
      if (node < problem_.dim) {
        const T p = problem_.p[node], curvature = kkt.curvature(node);
        const T lower = problem_.lower[node], upper = problem_.upper[node];
        const auto curves = greater(curvature, T{});
        state = select(both(curves, greater(-p, curvature * upper)), one, state);
        state = select(both(curves, greater(curvature * lower, -p)), -one, state);
        value = select(is_free(state), clamp(T{}, lower, upper), limit_of(node, state));
      }
      w[node] = select(chosen, value, w[node]), side[node] = select(chosen, state, side[node]);
    }
  }

  // Returns those of the lanes that are solved. The others are left alone.
  LaneSet run(KktSystem<T>& kkt, LaneSet lanes, const Patience& patience, const Demands& demands) {
    Progress progress[kWidth<T>];
    LaneSet solved = 0, stale = lanes, changed = 0, shrunk = 0;
    LaneSet waiting = 0;  // to be checked, which is done for all at once
    T farthest{}, first_dual{};
    Sizes<T> extent = measure(Mask<T>{});
    for (int round = 0; lanes != 0; ++round) {
      const auto quadratic = kkt.multiply(w.data(), product_);
      const auto moving = mask_of<T>(lanes & ~waiting);
      take_sizes(moving, extent, quadratic.size);
      if (round == 0) {
        begin(kkt, moving);
        first_dual = proximal.dual;
        farthest = kFarthest * larger(extent.point, problem_.widest_unit);
      }
      // A face whose rows clash leaves huge multipliers, which must not stay as the proximal
      // centre.
      const auto forgets =
          both(mask_of<T>(changed), greater(sizes.multipliers, 1e3 * sizes.gradient));
      // The guess itself is not on its face, so its values say nothing.
      const Residuals left = update(round == 0 ? Mask<T>{} : moving, moving, forgets);
      const T error = larger(left.primal, left.dual) + 0 * quadratic.form;
      lanes &= waiting | (bits_of(is_finite(error)) & bits_of(greater(farthest, extent.point)));
      for_each_lane(round == 0 ? 0 : lanes & ~waiting, [&](int lane) {
        const LaneSet bit = 1U << lane;
        switch (progress[lane].note(lane_of(left.changes, lane), lane_of(error, lane), patience)) {
          case Progress::Next::give_up: lanes &= ~bit; break;
          case Progress::Next::factor: stale |= bit; break;
          case Progress::Next::check: waiting |= bit; break;
          case Progress::Next::refine: break;
        }
      });
      if (waiting == lanes && lanes != 0) {
        const Errors<T> errors =
            errors_of(problem_, kkt, {w.data(), product_, forces.data(), side.data()}, sizes,
                      demands, terms_);
        for_each_lane(std::exchange(waiting, 0), [&](int lane) {
          const LaneSet bit = 1U << lane;
          Progress& own = progress[lane];
          if (own.accepts(errors, lane, demands)) {
            solved |= bit, lanes &= ~bit;
          } else if (own.has_stalled && own.shrinks++ == kMostShrinks) {
            lanes &= ~bit;
          } else if (own.has_stalled) {
            const bool is_primal = lane_of(left.primal, lane) > lane_of(left.dual, lane);
            lane_of(is_primal ? proximal.dual : proximal.primal, lane) *= 1e-3;
            own.error = kInfinity, stale |= bit, shrunk |= bit, is_diagonal_stale_ = true;
          }
        });
      }
      if (lanes == 0) break;
      // Multipliers that have grown call for a smaller proximal term, once there is a new factor.
      const T wanted = larger(regularization(kkt, sizes, kFaceShare).dual, 1e-2 * first_dual);
      const auto shrinks =
          both(both(problem_.is_curved, mask_of<T>(round == 0 ? 0 : stale & lanes)),
               greater(proximal.dual, 8 * wanted));
      proximal.dual = select(shrinks, wanted, proximal.dual);
      if (any(shrinks)) is_diagonal_stale_ = true;
      if (std::exchange(is_diagonal_stale_, false)) write_diagonal(kkt);
      changed = round == 0 ? 0 : stale & ~shrunk;
      if ((std::exchange(stale, 0) & lanes) != 0) factor(kkt, lanes & ~shrunk);
      kkt.solve(step_);
      extent = measure(mask_of<T>(lanes & ~waiting));
    }
    return solved;
  }

  // Holds what is tight at no multiplier too, for the derivative's sake. Says if there was any.
  bool hold_tight(const KktSystem<T>& kkt) {
    kkt.multiply(w.data(), product_);
    const T noise = kNoise * sizes.point;
    Mask<T> found{};
    for (int node = 0; node < problem_.nodes; ++node) {
      const T value = node < problem_.dim ? w[node] : product_[node];
      const auto free = is_free(side[node]);
      const auto up = both(free, greater(value + noise, problem_.upper[node]));
      const auto down = both(free, greater(problem_.lower[node] + noise, value));
      side[node] = select(up, all<T>(1), select(down, all<T>(-1), side[node]));
      found = either(found, either(up, down));
    }
    return any(found);
  }

  // The diagonal must be written. Those `lanes` get larger proximal terms if rounding spoils a
  // pivot.
  void factor(KktSystem<T>& kkt, LaneSet lanes) {
    for (int attempt = 0;; ++attempt) {
      const auto spoiled =
          mask_of<T>(lanes & kkt.factor(diagonal_, proximal.primal, proximal.dual));
      if (!any(spoiled) || attempt == 2) return;
      proximal = {select(spoiled, 10 * proximal.primal, proximal.primal),
                  select(spoiled, 10 * proximal.dual, proximal.dual)};
      write_diagonal(kkt);
    }
  }

  void write_diagonal(const KktSystem<T>& kkt) {
    proximal.primal = larger(proximal.primal, 2 * kkt.concavity());
    const T rigid = all<T>(kRigid);
    for (int j = 0; j < problem_.dim; ++j) {
      diagonal_[j] = select(is_free(side[j]), proximal.primal, rigid);
    }
    for (int i = problem_.dim; i < problem_.nodes; ++i) {
      diagonal_[i] = -select(is_held(side[i]), proximal.dual + problem_.compliance(i), rigid);
    }
  }

  Index bytes() const { return bytes_of(w, side, forces); }

  Buffer<T> w, side;
  Buffer<T> forces;  // the multipliers of the bounds
  Sizes<T> sizes{};
  Regularization<T> proximal{};  // in the last factor

 private:
  static constexpr int kMostShrinks = 2;
  // A wrong face may leave a linear cost unbounded, and no small change brings the point back.
  static constexpr double kFarthest = 1e3;

  struct Residuals {
    T primal{}, dual{}, changes{};
  };

  // Changes the sides of the lanes that `may_change`, and writes the equations of a step.
  Residuals update(Mask<T> may_change, Mask<T> active, Mask<T> forgets) {
    const T one = all<T>(1), never = all<T>(kInfinity), rigid = all<T>(kRigid);
    const T rho = proximal.primal, delta = proximal.dual;
    const T slack = select(may_change, kNoise / 4 * sizes.point, never);
    const T pull = select(may_change, kNoise / 4 * sizes.multipliers, never);
    Residuals left;
    const auto revise = [&](int node, T value, T force) DR_INLINED {
      const T before = side[node], lower = problem_.lower[node], upper = problem_.upper[node];
      const auto free = is_free(before);
      const auto up = both(free, greater(value - slack, upper));
      const auto down = both(free, greater(lower, value + slack));
      const auto released = both(greater(-pull, before * force), greater(upper, lower));
      T state = select(up, one, select(down, -one, where(unless(released), before)));
      if (node >= problem_.hinges) state = revise_hinge(node, state, value, force, slack, pull);
      left.changes += where(greater(magnitude(state - before), T{}), one);
      return side[node] = state;
    };
    const int dim = problem_.dim, nodes = problem_.nodes;
    for (int j = 0; j < dim; ++j) {
      const T force = -(product_[j] + problem_.p[j]);
      const T state = revise(j, w[j], force);
      const auto free = is_free(state);
      step_[j] = select(free, force, kRigid * (limit_of(j, state) - w[j]));
      diagonal_[j] = select(free, rho, rigid);
      forces[j] = select(active, where(unless(free), force), forces[j]);
      left.dual = larger(left.dual, where(free, magnitude(force)));
    }
    for (int i = dim; i < nodes; ++i) {
      const T value = product_[i] - problem_.compliance(i) * w[i];
      const T state = revise(i, value, w[i]);
      const auto held = is_held(state);
      step_[i] = select(held, limit_of(i, state) - value, kRigid * (w[i] - known_force(i, state)));
      diagonal_[i] = -select(held, delta + problem_.compliance(i), rigid);
      left.primal = larger(left.primal, where(held, magnitude(step_[i])));
      step_[i] += where(both(held, forgets), delta * w[i]);
    }
    left.primal /= sizes.point, left.dual /= sizes.multipliers;
    return left;
  }

  T revise_hinge(int node, T state, T value, T force, T slack, T pull) const {
    const T one = all<T>(1);
    const auto gives_way =
        both(is_held(state), greater(magnitude(force), problem_.softness[node] + pull));
    const auto returns = both(greater(magnitude(state), all<T>(1.5)),
                              greater(0.5 * state * (limit_of(node, state) - value), slack));
    return select(gives_way, 2 * select(greater(force, T{}), one, -one),
                  select(returns, 0.5 * state, state));
  }

  DR_FN T limit_of(int node, T state) const {
    return select(greater(state, T{}), problem_.upper[node], problem_.lower[node]);
  }
  // Of a row that is not held.
  DR_FN T known_force(int node, T state) const {
    return node < problem_.hinges ? T{} : 0.5 * state * problem_.softness[node];
  }

  // Takes the step in the lanes that move. Returns the largest variable, the largest cost of a free
  // one, and the largest multiplier of a row.
  Sizes<T> measure(Mask<T> moves) {
    Sizes<T> most{};
    const int dim = problem_.dim, nodes = problem_.nodes;
    for (int j = 0; j < dim; ++j) {
      const auto free = is_free(side[j]);
      const T value = w[j] =
          select(moves, select(free, w[j] + step_[j], limit_of(j, side[j])), w[j]);
      most.point = larger(most.point, magnitude(value));
      most.gradient = larger(most.gradient, where(free, magnitude(problem_.p[j])));
    }
    for (int i = dim; i < nodes; ++i) {
      const T moved = select(is_held(side[i]), w[i] + step_[i], known_force(i, side[i]));
      const T force = magnitude(w[i] = select(moves, moved, w[i]));
      most.multipliers = larger(most.multipliers, force);
      if (i >= problem_.springs) most.gradient = larger(most.gradient, force);
    }
    return most;
  }

  void take_sizes(Mask<T> lanes, const Sizes<T>& extent, T quadratic) {
    const T point = larger(smaller(extent.point, problem_.most_size), problem_.least_size);
    const T own = smaller(larger(quadratic, extent.gradient), problem_.most_gradient);
    const T gradient = problem_.gradient_size(point, own);
    const T forces = larger(problem_.force_floor(gradient), larger(own, extent.multipliers));
    sizes = {select(lanes, point, sizes.point),
             select(lanes, smaller(gradient, forces), sizes.gradient),
             select(lanes, forces, sizes.multipliers)};
  }

  // Sets the proximal terms.
  void begin(const KktSystem<T>& kkt, Mask<T> lanes) {
    const T share = select(problem_.is_curved, all<T>(kFaceShare), all<T>(kFlatFaceShare));
    // A guess of zero has no sizes of its own.
    const T point = larger(sizes.point, 1e-2 * problem_.point_unit);
    const T gradient = larger(sizes.gradient, 1e-2 * problem_.gradient_unit);
    const Regularization<T> own =
        regularization(kkt, {point, gradient, sizes.multipliers}, {share, share});
    proximal = {select(lanes, own.primal, proximal.primal), select(lanes, own.dual, proximal.dual)};
  }

  const Problem<T>& problem_;
  T *const product_, *const diagonal_, *const step_, *const terms_;
  bool is_diagonal_stale_ = false;
};

}  // namespace drpinn::conic

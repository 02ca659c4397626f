// The cone of a run of nodes that each lie in an interval: variables with bounds, or rows.
//
// This is the seam for other cones. One owns a run of nodes, and the iteration asks it only to
// `pull`, `start`, `linearize`, `predict`, `centre`, `direct` and `advance`. It writes its part of
// the diagonal and of the right-hand side, and reads its part of the step.
#pragma once

#include "conic/barriers.hpp"
#include "conic/problem.hpp"

namespace drpinn::conic {

// The vectors over the nodes. `w` holds the variables and then the rows' multipliers.
template <class T>
struct Iterate {
  Buffer<T> w, product, diagonal, right, step;
  Buffer<T> side;  // as `programs::Side`, what each node looks like

  explicit Iterate(int nodes)
      : w(nodes), product(nodes), diagonal(nodes), right(nodes), step(nodes), side(nodes) {}
  Index bytes() const { return 6 * bytes_of(w); }
};

template <class T, class Side, bool AreRows>
class Intervals {
 public:
  Intervals(const Problem<T>& problem, Iterate<T>& iterate, int most)
      : problem_(problem),
        at_(iterate),
        kinds_(most),
        sides_(2 * Index{most}),
        resistance_(AreRows ? most : 0) {}

  // Sets up a least-squares problem that draws each node to the point of its interval nearest zero.
  T pull(int first, int last, T stiffness, const Regularization<T>& proximal) {
    first_ = first, last_ = last;
    const T endless = all<T>(kInfinity);
    T degree{};
    Side* side = sides_.data();
    for (int node = first; node < last; ++node) {
      const T lower = problem_.lower[node], upper = problem_.upper[node];
      const auto fixed = is_fixed(node);
      std::uint8_t kind = any(fixed) ? kFixed : 0;
      for (const bool is_upper : {false, true}) {
        const T limit = select(fixed, endless, is_upper ? upper : -lower);
        if (!any(is_finite(limit))) continue;
        kind |= is_upper ? kUpper : kLower;
        (side++)->limit = limit;
        degree += where(is_finite(limit), all<T>(Side::kIsCapped ? 2 : 1));
      }
      kinds_[node - first] = kind;
      const T anchor = clamp(T{}, lower, upper);
      const auto is_limited = either(is_finite(lower), is_finite(upper));
      if constexpr (AreRows) {
        const T give = select(is_limited, where(unless(fixed), 1 / stiffness), all<T>(kRigid));
        at_.diagonal[node] = -(give + problem_.compliance(node) + proximal.dual);
        at_.right[node] = anchor;
      } else {
        const T draw = select(is_limited, stiffness, 1e-2 * stiffness);
        at_.diagonal[node] = select(fixed, all<T>(kRigid), draw + proximal.primal);
        at_.right[node] = at_.diagonal[node] * anchor - problem_.p[node];
      }
    }
    return degree;
  }

  // The largest violation, and the largest force, at the least-squares answer.
  void measure_start(T stiffness, Margins<T>& most) const {
    // A multiplier that starts far below its cap takes very many steps to reach it.
    for (int node = first_; Side::kIsCapped && node < last_; ++node) {
      most.multiplier = larger(most.multiplier, problem_.softness[node] / 2);
    }
    for (int node = first_; node < smaller(last_, problem_.hard_end()); ++node) {
      if ((kinds_[node - first_] & (kLower | kUpper)) == 0) continue;
      const T value = value_of(node);
      const T excess = value - clamp(value, problem_.lower[node], problem_.upper[node]);
      const auto open = unless(is_fixed(node));
      most.slack = larger(most.slack, where(open, magnitude(excess)));
      most.multiplier = larger(most.multiplier, where(open, magnitude(force_of(node, stiffness))));
    }
  }

  void start(T stiffness, const Margins<T>& least) {
    for_each_node([&](int node, Sides sides) DR_INLINED {
      const T value = value_of(node), force = force_of(node, stiffness);
      const T cap = Side::kIsCapped ? problem_.softness[node] : T{};
      T total{};
      sides.each([&](Side& side, double sign) DR_INLINED {
        side.start(sign * value, sign * force, cap, least);
        total += sign * side.z;
      });
      const auto fixed = is_fixed(node);
      at_.w[node] = AreRows ? select(fixed, at_.w[node], total)
                            : select(fixed, problem_.upper[node], at_.w[node]);
      at_.side[node] = T{};
    });
  }

  // Writes the predictor's equations.
  void linearize(const Regularization<T>& proximal, Tally<T>& sums) {
    Tally<T> tally = sums;
    const T smoothing = problem_.smoothing, rho = proximal.primal, delta = proximal.dual;
    for_each_node([&](int node, Sides sides) DR_INLINED {
      const T value = value_of(node);
      T conductance{}, constant{}, force{};
      sides.each([&](Side& side, double sign) DR_INLINED {
        const Linearized<T> own = side.linearize(sign * value, smoothing, tally);
        conductance += own.conductance, constant += sign * own.constant, force += sign * side.z;
      });
      if constexpr (AreRows) {
        T resistance = sides.any() ? reciprocal(conductance + 1 / kRigid) : all<T>(kRigid);
        T right = -constant * resistance;
        if (sides.kind & kFixed) {
          const auto fixed = is_fixed(node);
          right = select(fixed, problem_.upper[node] - value, right);
          resistance = where(unless(fixed), resistance);
          tally.primal = larger(tally.primal, where(fixed, magnitude(right)));
        }
        if (sides.any()) resistance_[node - first_] = resistance;
        at_.diagonal[node] = -(resistance + problem_.compliance(node) + delta);
        at_.step[node] = at_.right[node] = right;
      } else {
        T residual = at_.product[node] + problem_.p[node] + force;
        if (sides.kind & kFixed) {
          const auto fixed = is_fixed(node);
          residual = where(unless(fixed), residual);
          conductance = select(fixed, all<T>(kRigid), conductance);
        }
        tally.dual = larger(tally.dual, magnitude(residual));
        at_.diagonal[node] = conductance + rho;
        at_.step[node] = at_.right[node] = -residual - constant;
      }
    });
    sums = tally;
  }

  void predict(Reach<T>& sums) {
    follow(sums,
           [](Side& side, T change, Reach<T>& reach) DR_INLINED { side.predict(change, reach); });
  }

  // Writes the corrector's right-hand side. `trust` is the weight of the predictor's second order.
  void centre(T target, T trust) {
    for_each_node([&](int node, Sides sides) DR_INLINED {
      T constant{};
      sides.each([&](Side& side, double sign)
                     DR_INLINED { constant += sign * side.centre(target, trust); });
      if (AreRows && sides.any()) at_.right[node] -= constant * resistance_[node - first_];
      at_.step[node] = AreRows ? at_.right[node] : at_.right[node] - constant;
    });
  }

  void direct(Reach<T>& sums) {
    follow(sums,
           [](Side& side, T change, Reach<T>& reach) DR_INLINED { side.direct(change, reach); });
  }

  void advance(const Steps<T>& given) {
    const Steps<T> steps = given;
    for_each_node([&](int node, Sides sides) DR_INLINED {
      T force{}, state{};
      sides.each([&](Side& side, double sign) DR_INLINED {
        const T own = side.advance(steps);
        // Of two sides that both look tight, the one that pushes harder is.
        state = select(both(greater(own, T{}), either(unless(greater(magnitude(state), T{})),
                                                      greater(side.z, magnitude(force)))),
                       sign * own, state);
        force += sign * side.z;
      });
      if (sides.any()) at_.side[node] = select(steps.moves, state, at_.side[node]);
      T moved = at_.w[node] + (AreRows ? steps.dual : steps.primal) * at_.step[node];
      if (sides.kind & kFixed) {
        const auto fixed = is_fixed(node);
        moved = AreRows ? select(fixed, moved, force) : select(fixed, at_.w[node], moved);
      } else if (AreRows) {
        moved = force;
      }
      at_.w[node] = select(steps.moves, moved, at_.w[node]);
    });
  }

  // The multipliers of the variables' bounds.
  void write_forces(T* forces) {
    for_each_node([&](int node, Sides sides) {
      T force{};
      sides.each([&](Side& side, double sign) { force += sign * side.z; });
      forces[node] = select(is_fixed(node), -(at_.product[node] + problem_.p[node]), force);
    });
  }

  Index bytes() const { return bytes_of(kinds_, sides_, resistance_); }

 private:
  // What a node has in any lane.
  static constexpr std::uint8_t kLower = 1, kUpper = 2, kFixed = 4;

  struct Sides {
    Side* first;
    std::uint8_t kind;

    DR_FN bool any() const { return (kind & (kLower | kUpper)) != 0; }
    template <class Visit>
    DR_FN void each(Visit visit) const {
      if (kind & kLower) visit(first[0], -1.0);
      if (kind & kUpper) visit(first[kind & kLower], 1.0);
    }
  };

  template <class Visit>
  DR_FN void for_each_node(Visit visit) {
    Side* side = sides_.data();
    const std::uint8_t* kinds = kinds_.data();
    for (int node = first_, last = last_; node < last; ++node) {
      const std::uint8_t kind = *kinds++;
      visit(node, Sides{side, kind});
      side += (kind & kLower) + (kind >> 1 & 1);
    }
  }

  template <class Use>
  DR_FN void follow(Reach<T>& sums, Use use) {
    Reach<T> reach = sums;
    for_each_node([&](int node, Sides sides) DR_INLINED {
      if (!sides.any()) return;
      const T change =
          AreRows ? at_.step[node] * resistance_[node - first_] + at_.right[node] : at_.step[node];
      sides.each([&](Side& side, double sign) DR_INLINED { use(side, sign * change, reach); });
    });
    sums = reach;
  }

  DR_FN Mask<T> is_fixed(int node) const {
    return Side::kIsCapped ? Mask<T>{} : problem_.is_fixed(node);
  }
  DR_FN T value_of(int node) const {
    return AreRows ? at_.product[node] - problem_.compliance(node) * at_.w[node] : at_.w[node];
  }
  T force_of(int node, T stiffness) const {
    const T anchor = clamp(T{}, problem_.lower[node], problem_.upper[node]);
    return AreRows ? at_.w[node] : stiffness * (at_.w[node] - anchor);
  }

  const Problem<T>& problem_;
  Iterate<T>& at_;
  int first_ = 0, last_ = 0;
  Buffer<std::uint8_t> kinds_;
  Buffer<Side> sides_;
  Buffer<T> resistance_;  // of each row, the inverse of its sides' conductance
};

}  // namespace drpinn::conic

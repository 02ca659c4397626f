// A group's equilibrated costs and limits, and the sizes against which its numbers are judged.
#pragma once

#include "conic/kkt_system.hpp"
#include "programs/instance.hpp"
#include "programs/typical.hpp"

namespace drpinn::conic {

// The largest entries of an iterate.
template <class T>
struct Sizes {
  T point, gradient, multipliers;
};

// The proximal terms that make K quasi-definite.
template <class T>
struct Regularization {
  T primal, dual;
};

template <class T>
struct Problem {
  explicit Problem(const programs::Presolve& presolve)
      : dim(presolve.dim),
        nodes(presolve.nodes),
        springs(presolve.springs),
        hinges(presolve.hinges),
        p(dim),
        lower(nodes),
        upper(nodes),
        softness(nodes) {}

  void load(const programs::Instance* const* instances, const KktSystem<T>& kkt, double mu) {
    const T cost = kkt.cost_scale();
    const double* given[3][kWidth<T>];
    for (int lane = 0; lane < kWidth<T>; ++lane) {
      given[0][lane] = instances[lane]->lowers();
      given[1][lane] = instances[lane]->uppers();
      given[2][lane] = instances[lane]->p.data();
    }
    const T masked_from = gather<T>([&](int lane) { return instances[lane]->masked_from; });
    T usual_cost{};
    const auto read = [&](int which, int node) DR_INLINED {
      return gather<T>([&](int lane) DR_INLINED { return given[which][lane][node]; });
    };
    for (int node = 0; node < nodes; ++node) {
      const T scale = kkt.scale(node), times = node < dim ? 1 / scale : scale;
      lower[node] = times * read(0, node);
      upper[node] = times * read(1, node);
      if (node < dim) {
        const T linear = read(2, node);
        p[node] = cost * scale * linear;
        usual_cost =
            larger(usual_cost, where(greater(masked_from, magnitude(linear)), magnitude(p[node])));
      }
      if (node < springs) continue;
      const T given_weight =
          gather<T>([&](int lane) { return instances[lane]->weight[node - springs]; });
      // A row without weight has no limits either.
      const T weight = cost * select(greater(given_weight, T{}), given_weight, all<T>(1));
      softness[node] = node < hinges ? scale * scale / (2 * weight) : weight / scale;
    }
    smoothing = cost * mu;
    measure(kkt, usual_cost);
  }

  // Finds the units in which the answer is likely to be of order one. `usual_cost` is the largest
  // entry of p that is no mask; with an infinite one, no number counts as an outlier.
  void measure(const KktSystem<T>& kkt, T usual_cost) {
    const T none = all<T>(kInfinity), one = all<T>(1);
    T forced{}, least = none, most{}, soft{};
    for (int node = 0; node < nodes; ++node) {
      if (node < hard_end()) forced = larger(forced, larger(lower[node], -upper[node]));
      for (const T limit : {magnitude(lower[node]), magnitude(upper[node])}) {
        least = select(greater(limit, T{}), smaller(least, limit), least);
        most = larger(most, where(greater(all<T>(1e15), limit), limit));
      }
    }
    linear_size = T{};
    T least_cost = none;
    for (int j = 0; j < dim; ++j) {
      linear_size = larger(linear_size, magnitude(p[j]));
      least_cost =
          smaller(least_cost, select(greater(magnitude(p[j]), T{}), magnitude(p[j]), none));
    }
    const auto positive_or = [](T value, T other) {
      return select(both(greater(value, T{}), is_finite(value)), value, other);
    };
    // What is left of a sum that should be zero says nothing about sizes.
    const T dust = 1e-13 * smaller(most, all<T>(100));
    const T typical = gather<T>([&](int lane) {
      return programs::typical_limit(nodes, [&](int node) {
        const auto seen = [&](const T& limit) {
          return fabs(lane_of(limit, lane)) > lane_of(dust, lane) ? lane_of(limit, lane) : 0;
        };
        return std::pair(seen(lower[node]), seen(upper[node]));
      });
    });
    const T unconstrained = positive_or(linear_size / kkt.curvature(), none);
    point_unit =
        positive_or(larger(forced, positive_or(smaller(typical, unconstrained), T{})), one);
    least_size = smaller(smaller(least, unconstrained), point_unit);
    for (int node = springs; node < nodes; ++node) {
      soft = larger(soft, node < hinges ? point_unit / softness[node] : softness[node]);
    }
    gradient_unit = larger(linear_size, kkt.curvature() * point_unit);
    gradient_unit = positive_or(gradient_unit, positive_or(soft, one));
    least_gradient = smaller(least_cost, gradient_unit);
    const T slight = 1e-3 * gradient_unit / point_unit;
    T flat{};
    for (int j = 0; j < dim; ++j) flat += where(greater(slight, kkt.curvature(j)), one);
    is_curved = greater(all<T>(0.5 * dim), flat);
    widest_unit = larger(point_unit, positive_or(unconstrained, T{}));
    const T size = larger(most, positive_or(usual_cost / kkt.curvature(), T{}));
    most_size = positive_or(programs::kOutlier * size, none);
    most_gradient = positive_or(
        programs::kOutlier * larger(larger(usual_cost, soft), kkt.curvature() * size), none);
  }

  // With floors, for an answer that is zero. `quadratic` is the largest entry of Q y.
  Sizes<T> sizes(const T* w, T quadratic) const {
    Sizes<T> of{least_size, quadratic, T{}};
    for (int j = 0; j < dim; ++j) of.point = larger(of.point, magnitude(w[j]));
    for (int i = springs; i < nodes; ++i) of.gradient = larger(of.gradient, magnitude(w[i]));
    of.multipliers = of.gradient = gradient_size(of.point, of.gradient);
    for (int i = dim; i < springs; ++i) of.multipliers = larger(of.multipliers, magnitude(w[i]));
    return of;
  }

  // The size of the forces on a face. A held variable's cost goes into its bound's multiplier and
  // no further, so however large it is, it excuses no error elsewhere.
  T force_size(const T* w, T quadratic, const T* sides, const Sizes<T>& whole) const {
    T size = larger(quadratic, force_floor(whole.gradient));
    for (int j = 0; j < dim; ++j) {
      size = larger(size, where(greater(all<T>(0.5), magnitude(sides[j])), magnitude(p[j])));
    }
    size = smaller(size, most_gradient);
    for (int i = dim; i < nodes; ++i) size = larger(size, magnitude(w[i]));
    return size;
  }

  T gradient_size(T point, T others) const {
    const T floor = 1e-6 * gradient_unit * smaller(point / point_unit, all<T>(1));
    return larger(larger(linear_size, others), floor);
  }
  // The most that outliers may make of the gradient by which an answer is judged.
  T usual_gradient() const { return 1e-3 * most_gradient; }
  T force_floor(T gradient) const { return 1e-3 * smaller(least_gradient, gradient); }

  // Soft rows say little about the answer's size, unless there are no others.
  int hard_end() const { return springs > dim ? springs : nodes; }
  T compliance(int node) const { return node >= springs && node < hinges ? softness[node] : T{}; }
  Mask<T> is_fixed(int node) const { return unless(greater(upper[node], lower[node])); }
  Index bytes() const { return bytes_of(p, lower, upper, softness); }

  const int dim, nodes;
  int springs, hinges;
  Buffer<T> p, lower, upper;
  Buffer<T> softness;  // a spring's compliance, and the cap on a hinge's multiplier
  T smoothing{};
  Mask<T> is_curved{};  // in most variables, which lets the face be found from farther away
  T point_unit{}, gradient_unit{};
  T widest_unit{};  // of the point, if no limit held it back
  T linear_size{};  // the largest entry of p
  // The range of the sizes that may set a tolerance.
  T least_size{}, most_size{}, least_gradient{}, most_gradient{};
};

// The `shares` are those of the iterate's own sizes.
template <class T>
Regularization<T> regularization(const KktSystem<T>& kkt, const Sizes<T>& sizes,
                                 const Regularization<T>& shares) {
  const T slope = larger(sizes.gradient / sizes.point, 1e-6 * kkt.curvature());
  const T stiffness =
      larger(larger(slope, sizes.multipliers / sizes.point), 1e-2 * kkt.curvature());
  return {shares.primal * slope + 2 * kkt.concavity(), shares.dual / stiffness};
}

template <class T>
Regularization<T> regularization(const KktSystem<T>& kkt, const Sizes<T>& sizes, double share) {
  return regularization(kkt, sizes, {all<T>(share), all<T>(share)});
}

}  // namespace drpinn::conic

// Proves that a programme is empty or unbounded. Each proof is the answer of another programme with
// the same pattern, which always has one, and it is checked against the rows before it counts.
#pragma once

#include "conic/search.hpp"
#include "programs/farkas.hpp"

namespace drpinn::conic {

template <class T>
class Certificates {
 public:
  Certificates(const programs::Presolve& presolve, const Assembly& assembly)
      : search_(presolve), kkt_(&assembly, nullptr), ray_(presolve.nodes) {}

  struct Feasibility {
    LaneSet empty = 0, feasible = 0;
  };

  // The least sum of squared violations within the bounds. Its multipliers are Farkas's
  // certificate.
  Feasibility feasibility(const Problem<T>& given, const KktSystem<T>& kkt, LaneSet lanes,
                          double leniency) {
    Problem<T>& problem = search_.problem;
    problem.springs = given.dim, problem.hinges = given.nodes;
    fill(problem.p.data(), T{}, given.dim);
    for (int node = 0; node < given.nodes; ++node) {
      problem.lower[node] = node < given.springs ? given.lower[node] : all<T>(-kInfinity);
      problem.upper[node] = node < given.springs ? given.upper[node] : all<T>(kInfinity);
      problem.softness[node] = all<T>(1);
    }
    kkt_.derive(kkt, T{}, T{});
    lanes = solve(lanes);
    T size = problem.least_size, violation{};
    for (int j = 0; j < given.dim; ++j) size = larger(size, magnitude(ray_[j]));
    for (int i = given.dim; i < given.nodes; ++i) violation = larger(violation, magnitude(ray_[i]));
    fill(ray_.data(), T{}, given.dim);
    drop_noise(given.dim, given.nodes, larger(kNegligible * violation, kNoise * size));
    const T *product = products(kkt_), *terms = product_terms();
    programs::FarkasSum<T> sum;
    for (int node = 0; node < given.nodes; ++node) {
      const T lower = problem.lower[node], upper = problem.upper[node];
      if (node < given.dim) sum.add_variable(product[node], terms[node], lower, upper);
      if (node >= given.dim) sum.add_row(ray_[node], lower, upper);
    }
    const LaneSet empty = lanes & bits_of(sum.proves(size, leniency));
    const T allowed = larger(leniency, programs::kAcceptable) * size;
    return {empty, lanes & ~empty & bits_of(greater(allowed, violation))};
  }

  // The steepest descent among the directions that stay in the set for ever and along which Q is
  // flat.
  LaneSet unbounded(const Problem<T>& given, const KktSystem<T>& kkt, LaneSet lanes) {
    lanes &= bits_of(greater(given.linear_size, T{}));
    if (lanes == 0) return 0;
    Problem<T>& problem = search_.problem;
    problem.springs = problem.hinges = given.hinges;
    std::copy_n(given.p.data(), given.dim, problem.p.data());
    for (int node = 0; node < given.nodes; ++node) {
      problem.lower[node] = where(unless(is_finite(given.lower[node])), given.lower[node]);
      problem.upper[node] = where(unless(is_finite(given.upper[node])), given.upper[node]);
      if (node >= given.hinges) problem.softness[node] = given.softness[node];
    }
    double stiffness = 1e6;
    LaneSet proved = 0;
    // Each further pass is a proximal step from the last direction, which flattens it.
    for (int pass = 0; pass < kMostPasses && lanes != 0; ++pass) {
      kkt_.derive(kkt, where(greater(kkt.curvature(), T{}), stiffness / kkt.curvature()),
                  all<T>(1));
      if (pass > 0) stiffness = smaller(30 * stiffness, 1e12);
      lanes = solve(lanes);
      for (int j = 0; j < given.dim; ++j) problem.p[j] = -ray_[j];
      const Ray ray = judge_ray(given, kkt);
      proved |= lanes & ray.descends & ray.stays;
      lanes &= ray.descends & ~ray.stays;
      // From here on the hinges have no price, so they may be violated no more than they are.
      const T* values = search_.path.at.product.data();
      for (int node = given.hinges; node < given.nodes; ++node) {
        problem.lower[node] = smaller(problem.lower[node], values[node]);
        problem.upper[node] = larger(problem.upper[node], values[node]);
      }
      problem.springs = problem.hinges = given.nodes;
    }
    return proved;
  }

 private:
  struct Ray {
    LaneSet descends, stays;
  };

  Ray judge_ray(const Problem<T>& given, const KktSystem<T>& kkt) {
    T size{};
    for (int j = 0; j < given.dim; ++j) size = larger(size, magnitude(ray_[j]));
    fill(ray_.data() + given.dim, T{}, given.nodes - given.dim);
    drop_noise(0, given.dim, programs::kExact * size);
    const T *product = products(kkt), *terms = product_terms();
    T slope{}, extent{}, flaw{};
    for (int node = 0; node < given.nodes; ++node) {
      const T value = node < given.dim ? ray_[node] : product[node];
      const T excess = larger(where(is_finite(given.upper[node]), value),
                              where(is_finite(given.lower[node]), -value));
      if (node < given.dim) {
        slope += given.p[node] * value, extent += magnitude(given.p[node] * value);
        flaw = larger(flaw, larger(excess, magnitude(product[node]) - kNegligible * terms[node]));
      } else if (node < given.hinges) {
        flaw = larger(flaw, excess - kNegligible * terms[node]);
      } else {
        slope += given.softness[node] * larger(excess, T{});
      }
    }
    const auto is_long = greater(size, kNegligible * given.linear_size);
    return {bits_of(both(is_long, greater(-programs::kAcceptable * extent, slope))),
            ~bits_of(greater(flaw, kNoise * size))};
  }

  static constexpr int kMostPasses = 12;
  static constexpr double kNegligible = programs::kNegligible;

  // Into `ray_`. Even an inexact answer may prove something, so every lane gets its last iterate.
  LaneSet solve(LaneSet lanes) {
    search_.problem.measure(kkt_, all<T>(kInfinity));  // The proof has a check of its own.
    search_.face.reset();
    const auto nothing = [](LaneSet /*lanes*/) { return LaneSet{0}; };
    LaneSet found = search_.try_directly(kkt_, lanes, 0, {});
    if (found != lanes) found |= search_.solve(kkt_, lanes & ~found, {}, nothing, nothing);
    const auto exact = mask_of<T>(found);
    T poison{};
    for (int node = 0; node < search_.problem.nodes; ++node) {
      ray_[node] = select(exact, search_.face.w[node], search_.path.at.w[node]);
      poison += 0 * ray_[node];
    }
    return lanes & bits_of(is_finite(poison));
  }

  void drop_noise(int first, int last, T noise) {
    for (int node = first; node < last; ++node) {
      ray_[node] = where(greater(magnitude(ray_[node]), noise), ray_[node]);
    }
  }

  const T* products(const KktSystem<T>& kkt) {
    Iterate<T>& scratch = search_.path.at;
    kkt.multiply(ray_.data(), scratch.product.data());
    kkt.sum_terms(ray_.data(), scratch.step.data());
    return scratch.product.data();
  }
  const T* product_terms() const { return search_.path.at.step.data(); }

  Search<T> search_;
  KktSystem<T> kkt_;
  Buffer<T> ray_;
};

}  // namespace drpinn::conic

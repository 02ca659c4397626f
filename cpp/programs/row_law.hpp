// A held row's value as a function of its multiplier λ: a'y = ψ(λ). Without smoothing that is the
// limit, plus λ / 2w for a spring. With it, ψ inverts the gradient of the logarithmic barrier.
// ops/programs/conditions.py has the same formulas.
#pragma once

#include "programs/program.hpp"

namespace drpinn::programs {

// The partial derivatives of ψ.
struct RowSlopes {
  double compliance = 0;  // in λ
  double lower = 0, upper = 0, weight = 0;
};

struct GivenRow {
  Law law;
  double lower, upper, weight;

  GivenRow(const Block& block, Index point, int row)
      : law(block.law),
        lower(block.lowers(point)[row]),
        upper(block.uppers(point)[row]),
        weight(block.is_soft() ? block.weight.at(point)[row] : 0) {}

  double excess(double value) const { return value - smaller(larger(value, lower), upper); }

  // A hinge has one side under smoothing.
  RowSlopes slopes(Side side, double multiplier, double smoothing) const {
    RowSlopes of;
    (side > 0 || law == Law::equal ? of.upper : of.lower) = 1;
    const double half = (upper - lower) / 2;
    if (smoothing > 0 && half == kInfinity) {
      of.compliance = smoothing / (multiplier * multiplier);
    } else if (smoothing > 0 && half > 0) {
      // ψ is the middle plus half · g(t), where g(t) = t / (1 + √(1 + t²)).
      const double t = multiplier * half / smoothing;
      const double root = hypot(1, t);
      const double slope = 1 / (root * (1 + root));
      const double outward = t / (1 + root) + t * slope;
      of = {half * half / smoothing * slope, (1 - outward) / 2, (1 + outward) / 2};
    }
    if (law == Law::spring) {
      of.compliance += 1 / (2 * weight);
      of.weight = -multiplier / (2 * weight * weight);
    } else if (law == Law::hinge && smoothing > 0) {
      const double room = weight - fabs(multiplier);
      of.compliance += smoothing / (room * room);
      of.weight = -side * smoothing / (room * room);
    }
    return of;
  }
};

}  // namespace drpinn::programs

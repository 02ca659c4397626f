// Checks Farkas's certificate of emptiness. Given weights λ on the rows, the sum of λ a'y over the
// set is at most the rows' support, and at least what the bounds allow. If those cross, it is
// empty.
#pragma once

#include "conic/group.hpp"
#include "programs/tolerances.hpp"

namespace drpinn::programs {

template <class T>
class FarkasSum {
 public:
  // The proof may be exact only for entries that differ by the share `negligible`, and may hold
  // only within `farthest` sizes.
  explicit FarkasSum(double negligible = kNegligible, double farthest = 1e8)
      : negligible_(negligible), farthest_(smaller(farthest, 1e100)) {}

  void add_row(T weight, T lower, T upper) { add_variable(-weight, T{}, lower, upper); }

  // `normal` is its entry of the sum of λ a, and `terms` that of |λ| |a|.
  void add_variable(T normal, T terms, T lower, T upper) {
    using namespace conic;
    const T limit = select(greater(T{}, normal), upper, lower);
    const auto counts = greater(magnitude(normal), negligible_ * terms);
    const T term = where(both(counts, is_finite(limit)), -normal * limit);
    support_ += term, extent_ += magnitude(term);
    ignored_ += where(unless(counts), magnitude(normal));
    unexplained_ += where(both(counts, unless(is_finite(limit))), magnitude(normal));
  }

  // `size` is that of a point which is near the set, if there is one.
  conic::Mask<T> proves(T size, double leniency) const {
    const T margin =
        larger(leniency, kRefined) * extent_ +
        larger(size, conic::all<T>(1e-50)) * (farthest_ * unexplained_ + 100 * ignored_);
    return greater(-margin, support_);
  }

 private:
  double negligible_, farthest_;
  T support_{}, extent_{}, unexplained_{}, ignored_{};
};

}  // namespace drpinn::programs

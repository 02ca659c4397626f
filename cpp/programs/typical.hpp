// Guesses at the sizes of a programme's numbers.
#pragma once

#include <algorithm>

#include "kernels/vectors.hpp"

namespace drpinn::programs {

// A few of the sizes that are neither zero nor as good as infinite.
class Sample {
 public:
  template <class Size>
  Sample(int items, Size size_of) {
    const int stride = 1'000'003 % items;  // a prime, so that every item comes once
    for (int seen = 0, item = 0; seen < items && count_ < kMost; ++seen) {
      const double size = size_of(item);
      if (size > 0 && size < 1e19) sizes_[count_++] = size;
      item += item + stride < items ? stride : stride - items;
    }
    std::sort(sizes_, sizes_ + count_);
  }

  // Both are infinite if there are none.
  double median() const { return count_ == 0 ? kInfinity : sizes_[count_ / 2]; }
  // Less than the median if that is far beyond the smaller sizes.
  double modest() const {
    int pick = count_ / 2;
    while (pick > count_ / 6 && sizes_[pick] > 1e3 * sizes_[count_ / 6]) --pick;
    return count_ == 0 ? kInfinity : sizes_[pick];
  }

 private:
  static constexpr int kMost = 13;
  double sizes_[kMost];
  int count_ = 0;
};

// It is modest, since users write 1e6 for no limit, and too large a guess costs digits.
// `limits(node)` gives a pair.
template <class Limits>
double typical_limit(int nodes, Limits limits) {
  const auto nearer = [&](int node) {
    const auto [lower, upper] = limits(node);
    return smaller(lower == 0 ? kInfinity : fabs(lower), upper == 0 ? kInfinity : fabs(upper));
  };
  return Sample(nodes, nearer).modest();
}

}  // namespace drpinn::programs

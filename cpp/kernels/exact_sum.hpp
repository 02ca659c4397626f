// A sum of numbers and products without rounding, as a short floating-point expansion. Each step is
// one of Knuth's and Dekker's error-free transformations.
#pragma once

#include "kernels/vectors.hpp"

namespace drpinn {

// Sets a to the rounded a + b, and b to what that left out.
DR_FN void two_sum(double& a, double& b) {
  const double sum = a + b;
  const double from_b = sum - a;
  b = (a - (sum - from_b)) + (b - from_b);
  a = sum;
}

class ExactSum {
 public:
  DR_FN void add(double value) {
    for (int k = 0; k < kTerms && value != 0; ++k) two_sum(terms_[k], value);
    lost_ += fabs(value);
  }

  DR_FN void add_product(double a, double b) {
    const double product = fma(a, b, 0.0);  // a plain product could be fused into the sum
    add(product);
    add(fma(a, b, -product));
  }

  // Rounded. It also moves what cancellation has left into the leading terms, which makes room.
  DR_LARGE double value() {
    for (int pass = 0; pass < kTerms; ++pass) {
      for (int k = kTerms - 1; k > 0; --k) two_sum(terms_[k - 1], terms_[k]);
    }
    return terms_[0];
  }

  DR_FN double lost() const { return lost_; }  // a bound on what did not fit

 private:
  static constexpr int kTerms = 4;

  double terms_[kTerms] = {};
  double lost_ = 0;
};

}  // namespace drpinn

// A box. Parameters: lower and upper (dim), perhaps infinite.
#pragma once

#include "kernels/vectors.hpp"

namespace drpinn {

class Box {
 public:
  static constexpr int kDim = kDynamic;

  DR_FN static Layout layout(Shape s) { return {{s.dim, s.dim}, 0, 0, 10.0 + s.dim}; }
  DR_FN Box(Shape s, Arena& /*arena*/) : dim_(s.dim) {}

  DR_FN Outcome bind(Parameters parameters) {
    lower_ = parameters[0];
    upper_ = parameters[1];
    return {bounds_hold_a_point(lower_, upper_, dim_) ? Fault::none : Fault::bad_bounds, 0};
  }

  DR_FN Outcome project(const double* x, double* y, State /*state*/) const {
    for (int i = 0; i < dim_; ++i) y[i] = smaller(larger(x[i], lower_[i]), upper_[i]);
    return {};
  }

  DR_FN void pull_back(Parameters parameters, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) const {
    for (int i = 0; i < dim_; ++i) {
      const bool above = saved.x[i] > parameters[1][i];
      const bool held =
          above || saved.x[i] < parameters[0][i] || parameters[0][i] == parameters[1][i];
      gx[i] = held ? 0 : g[i];
      if (held) accumulate(gradients[above ? 1 : 0], i, g[i]);
    }
  }

  DR_FN void pull_back_distance(Parameters /*parameters*/, const Saved& saved, double g,
                                Gradients gradients) const {
    for (int i = 0; i < dim_; ++i) {
      accumulate(gradients[saved.residual[i] > 0 ? 1 : 0], i, -2 * g * saved.residual[i]);
    }
  }

 private:
  int dim_;
  const double *lower_ = nullptr, *upper_ = nullptr;
};

}  // namespace drpinn

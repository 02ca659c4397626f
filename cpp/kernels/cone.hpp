// The second-order cone x[0] >= |x[1:]|. No parameters. Saves |x[1:]|.
#pragma once

#include "kernels/vectors.hpp"

namespace drpinn {

class Cone {
 public:
  static constexpr int kDim = kDynamic;

  DR_FN static Layout layout(Shape s) { return {{}, 0, 1, 20.0 + s.dim}; }
  DR_FN Cone(Shape s, Arena& /*arena*/) : dim_(s.dim) {}
  DR_FN static Outcome bind(Parameters /*parameters*/) { return {}; }

  DR_FN Outcome project(const double* x, double* y, State state) const {
    const double norm = length(x + 1, dim_ - 1);
    if (state.dual) state.dual[0] = norm;
    if (norm <= x[0]) {
      copy(x, y, dim_);
    } else if (norm <= -x[0]) {
      fill(y, 0.0, dim_);
    } else {
      y[0] = 0.5 * x[0] + 0.5 * norm;
      for (int i = 1; i < dim_; ++i) y[i] = x[i] / norm * y[0];
    }
    return {};
  }

  DR_FN void pull_back(Parameters /*parameters*/, const Saved& saved, const double* g, double* gx,
                       Gradients /*gradients*/) const {
    const double* x = saved.x;
    const double norm = saved.dual[0];
    if (norm <= x[0]) return copy(g, gx, dim_);
    if (norm <= -x[0]) return fill(gx, 0.0, dim_);
    const double radial = dot(g + 1, x + 1, dim_ - 1) / norm;
    const double shrink = 0.5 + 0.5 * x[0] / norm;
    gx[0] = 0.5 * (g[0] + radial);
    for (int i = 1; i < dim_; ++i) gx[i] = shrink * g[i] + (gx[0] - shrink * radial) * x[i] / norm;
  }

  DR_FN static void pull_back_distance(Parameters /*parameters*/, const Saved& /*saved*/,
                                       double /*g*/, Gradients /*gradients*/) {}

 private:
  int dim_;
};

}  // namespace drpinn

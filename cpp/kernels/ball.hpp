// A Euclidean ball. Parameters: the radius and an optional centre (dim). Saves |x - centre|.
#pragma once

#include "kernels/vectors.hpp"

namespace drpinn {

class Ball {
 public:
  static constexpr int kDim = kDynamic;

  DR_FN static Layout layout(Shape s) { return {{1, s.dim}, 0, 1, 20.0 + s.dim}; }
  DR_FN Ball(Shape s, Arena& arena) : dim_(s.dim), outward_(arena.take<double>(s.dim)) {}

  DR_FN Outcome bind(Parameters parameters) {
    radius_ = parameters[0][0];
    center_ = parameters[1];
    if (center_ && !all_finite(center_, dim_)) return {Fault::not_finite, 1};
    return check_size(radius_, 0);
  }

  DR_FN Outcome project(const double* x, double* y, State state) {
    for (int i = 0; i < dim_; ++i) outward_[i] = x[i] - center(i);
    const double norm = length(outward_, dim_);
    if (state.dual) state.dual[0] = norm;
    for (int i = 0; i < dim_; ++i) {
      y[i] = norm <= radius_ ? x[i] : center(i) + outward_[i] / norm * radius_;
    }
    return {};
  }

  DR_FN void pull_back(Parameters parameters, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) {
    if (!recall(parameters, saved)) return copy(g, gx, dim_);
    const double radial = dot(g, outward_, dim_);
    const double shrink = radius_ > 0 ? radius_ / saved.dual[0] : 0;
    accumulate(gradients[0], 0, radial);
    for (int i = 0; i < dim_; ++i) {
      gx[i] = shrink * (g[i] - radial * outward_[i]);
      accumulate(gradients[1], i, g[i] - gx[i]);
    }
  }

  DR_FN void pull_back_distance(Parameters parameters, const Saved& saved, double g,
                                Gradients gradients) {
    if (!recall(parameters, saved)) return;
    accumulate(gradients[0], 0, -2 * g * (saved.dual[0] - radius_));
    for (int i = 0; i < dim_; ++i) accumulate(gradients[1], i, -2 * g * saved.residual[i]);
  }

 private:
  DR_FN double center(int i) const { return center_ ? center_[i] : 0; }

  // Recomputes the outward unit vector. False for a point inside.
  DR_FN bool recall(Parameters parameters, const Saved& saved) {
    radius_ = parameters[0][0];
    center_ = parameters[1];
    const double norm = saved.dual[0];
    for (int i = 0; i < dim_; ++i) outward_[i] = norm > 0 ? (saved.x[i] - center(i)) / norm : 0;
    return norm > radius_ || radius_ == 0;
  }

  int dim_;
  double* outward_;
  double radius_ = 0;
  const double* center_ = nullptr;
};

}  // namespace drpinn

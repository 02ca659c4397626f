// The nearest point of an ellipsoid. In its own frame, and in units of its longest semi-axis,
// y_i = a_i p_i with p_i = a_i z_i / (a_i^2 + mu), where mu >= 0 solves |p| = 1 or is zero.
//
// Parameters: semi-axes (dim), an optional rotation (dim, dim) and an optional centre (dim). Saves
// mu.
#pragma once

#include "kernels/lanes.hpp"

namespace drpinn {

// Wide enough for a rotation that was rounded to float32, or nudged by a finite difference.
constexpr double kOrthogonalityTolerance = 1e-5;

// The largest entry of |R'R - I|, or NaN.
template <class Real>
DR_FN Real orthogonality_error(const Real* rotation, int dim) {
  Real worst{};
  for (int j = 0; j < dim; ++j) {
    for (int k = 0; k <= j; ++k) {
      Real product = Real{} - (j == k ? 1.0 : 0.0);
      for (int i = 0; i < dim; ++i) product += rotation[i * dim + j] * rotation[i * dim + k];
      worst = larger(magnitude(product), worst) + 0.0 * product;
    }
  }
  return worst;
}

template <int D>
class SecularSolver {
 public:
  DR_FN SecularSolver(Arena& arena, int dim)
      : dim_{dim}, axes_(arena, dim), pull_(arena, dim), unit_(arena, dim) {}

  DR_FN void bind(const double* axes) {
    // The square of a thinner axis would vanish; it is flat to far below an ulp of the longest.
    constexpr double kFlat = 1e-140;
    double longest = axes[0];
    for (int i = 1; i < dim_; ++i) longest = larger(longest, axes[i]);
    size_ = longest > kTiny ? smaller(longest, 1 / kTiny) : 1;
    scale_ = 1 / size_;
    thinnest_ = 1.0;
    for (int i = 0; i < dim_; ++i) {
      const double axis = axes[i] * scale_;
      axes_[i] = axis > kFlat ? axis : 0;
      thinnest_ = smaller(thinnest_, axes_[i]);
    }
  }

  // Returns false if it did not converge.
  DR_FN bool project(const double* x, const double* rotation, const double* center, double* y,
                     double& mu) {
    for (int i = 0; i < dim_; ++i) y[i] = center ? x[i] - center[i] : x[i];
    for (int j = 0; j < dim_; ++j) {
      double z = rotation ? rotation[j] * y[0] : y[j];
      for (int i = 1; rotation && i < dim_; ++i) z += rotation[i * dim_ + j] * y[i];
      pull_[j] = z * axes_[j];
    }
    const bool converged = find_multiplier(mu);
    // Inside, the point itself is the answer, without the rounding of a round trip.
    const bool inside = !(mu > 0) && thinnest_ > 0;
    for (int j = 0; j < dim_; ++j) unit_[j] = unit_[j] * axes_[j] * size_;
    for (int i = 0; i < dim_; ++i) {
      double nearest = rotation ? rotation[i * dim_] * unit_[0] : unit_[i];
      for (int j = 1; rotation && j < dim_; ++j) nearest += rotation[i * dim_ + j] * unit_[j];
      y[i] = inside ? x[i] : center ? nearest + center[i] : nearest;
    }
    return converged;
  }

  DR_FN const double* axes() const { return axes_; }
  DR_FN double scale() const { return scale_; }
  DR_FN double thinnest() const { return thinnest_; }

 private:
  static constexpr double kTiny = 1e-300;

  // Newton on 1/|p| = 1. That function is concave, so from a lower bound the iterates rise to the
  // root and never pass it. A needle's tip takes about 50 steps, most points 4.
  DR_FN bool find_multiplier(double& mu) {
    constexpr int kMostSteps = 200;
    constexpr double kFar = 1e100;  // from farther away only the direction counts
    double reach = kTiny;
    for (int i = 0; i < dim_; ++i) reach = larger(reach, fabs(pull_[i]));
    const double scale = reach * scale_ > kFar ? kFar / reach : scale_;

    double squares = kTiny;
    mu = 0.0;
    for (int i = 0; i < dim_; ++i) {
      pull_[i] = pull_[i] * scale;
      squares += pull_[i] * pull_[i];
      mu = larger(mu, fabs(pull_[i]) - axes_[i] * axes_[i]);
    }
    const double limit = 1 + (32 + dim_) * kEpsilon;
    mu = larger(mu, sqrt(squares) - limit);

    for (int step = 0; step < kMostSteps; ++step) {
      double level = 0.0;
      double slope = 0.0;
      for (int i = 0; i < dim_; ++i) {
        const double inverse = 1 / (axes_[i] * axes_[i] + (mu + kTiny));
        unit_[i] = pull_[i] * inverse;
        const double square = unit_[i] * unit_[i];
        level += square;
        slope += square * inverse;
      }
      if (!(level > limit)) return true;
      mu += level * (sqrt(level) - 1) / slope;
    }
    return false;
  }

  Dimension<D> dim_;
  Buffer<double, D> axes_, pull_, unit_;
  double size_{1.0}, scale_{1.0}, thinnest_{1.0};
};

template <int D>
class Ellipsoid {
 public:
  static constexpr int kDim = D;

  DR_FN static Layout layout(Shape s) {
    return {{s.dim, Index{s.dim} * s.dim, s.dim}, 0, 1, 10.0 * s.dim};
  }

  DR_FN Ellipsoid(Shape s, Arena& arena)
      : dim_{s.dim},
        solver_(arena, s.dim),
        normal_(arena, s.dim),
        inverse_(arena, s.dim),
        local_(arena, s.dim) {}

  DR_FN Outcome bind(Parameters parameters) {
    rotation_ = parameters[1];
    center_ = parameters[2];
    for (int i = 0; i < dim_; ++i) {
      const Outcome outcome = check_size(parameters[0][i], 0);
      if (outcome.failed()) return outcome;
    }
    if (rotation_ && !(orthogonality_error(rotation_, dim_) <= kOrthogonalityTolerance)) {
      return {Fault::not_orthogonal, 1};
    }
    if (center_ && !all_finite(center_, dim_)) return {Fault::not_finite, 2};
    solver_.bind(parameters[0]);
    return {};
  }

  DR_FN Outcome project(const double* x, double* y, State state) {
    double mu = 0;
    if (!solver_.project(x, rotation_, center_, y, mu)) return {Fault::no_convergence, 0};
    if (state.dual) state.dual[0] = mu;
    return {};
  }

  // Differentiates y = a^2 n, with n = z / (a^2 + mu), and |a n| = 1 for the change of mu.
  DR_FN void pull_back(Parameters parameters, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) {
    if (!recall(parameters, saved)) return copy(g, gx, dim_);
    const double mu = saved.dual[0];
    const double* a = solver_.axes();
    to_local(g, local_);
    double along = 0;
    double slope = 0;
    for (int j = 0; j < dim_; ++j) {
      const double weight = a[j] * a[j] * inverse_[j] * normal_[j];
      along += weight * local_[j];
      slope += weight * normal_[j];
    }
    const double kappa = mu > 0 ? along / slope : 0;
    for (int j = 0; j < dim_; ++j) {
      accumulate(gradients[0], j,
                 a[j] * normal_[j] * inverse_[j] *
                     (2 * mu * local_[j] - kappa * normal_[j] * (mu - a[j] * a[j])));
      local_[j] = a[j] * a[j] * inverse_[j] * (local_[j] - kappa * normal_[j]);
    }
    for (int i = 0; i < dim_; ++i) {
      gx[i] = rotation_ ? dot(rotation_ + Index{i} * dim_, local_, dim_) : local_[i];
      accumulate(gradients[2], i, g[i] - gx[i]);
      for (int j = 0; gradients[1] && j < dim_; ++j) {
        const double nearest = a[j] * a[j] * normal_[j] / solver_.scale();
        accumulate(gradients[1], Index{i} * dim_ + j,
                   g[i] * nearest + offset(saved.x, i) * local_[j]);
      }
    }
  }

  // The envelope rule: the nearest point keeps its place on the unit sphere while the set moves.
  DR_FN void pull_back_distance(Parameters parameters, const Saved& saved, double g,
                                Gradients gradients) {
    if (!recall(parameters, saved)) return;
    const double* a = solver_.axes();
    to_local(saved.residual, local_);
    for (int j = 0; j < dim_; ++j) {
      accumulate(gradients[0], j, -2 * g * local_[j] * a[j] * normal_[j]);
      accumulate(gradients[2], j, -2 * g * saved.residual[j]);
      const double nearest = a[j] * a[j] * normal_[j] / solver_.scale();
      for (int i = 0; gradients[1] && i < dim_; ++i) {
        accumulate(gradients[1], Index{i} * dim_ + j, -2 * g * saved.residual[i] * nearest);
      }
    }
  }

 private:
  DR_FN double offset(const double* x, int i) const { return center_ ? x[i] - center_[i] : x[i]; }

  DR_FN void to_local(const double* v, double* out) const {
    if (!rotation_) return copy(v, out, dim_);
    fill(out, 0.0, dim_);
    for (int i = 0; i < dim_; ++i) add_scaled(out, v[i], rotation_ + Index{i} * dim_, dim_);
  }

  // Recomputes n and 1 / (a^2 + mu). False for a point inside, where nothing but x matters.
  DR_FN bool recall(Parameters parameters, const Saved& saved) {
    rotation_ = parameters[1];
    center_ = parameters[2];
    solver_.bind(parameters[0]);
    const double mu = saved.dual[0];
    if (mu == 0 && solver_.thinnest() > 0) return false;
    for (int i = 0; i < dim_; ++i) local_[i] = offset(saved.x, i) * solver_.scale();
    to_local(local_, normal_);
    for (int j = 0; j < dim_; ++j) {
      const double a = solver_.axes()[j];
      inverse_[j] = a > 0 ? 1 / (a * a + mu) : 0;
      normal_[j] *= inverse_[j];
    }
    return true;
  }

  Dimension<D> dim_;
  SecularSolver<D> solver_;
  Buffer<double, D> normal_, inverse_, local_;
  const double *rotation_ = nullptr, *center_ = nullptr;
};

}  // namespace drpinn

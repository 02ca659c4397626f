// The ball or ellipsoid of an intersection, as (y - c)' S (y - c) <= ρ², where ρ is the longest
// finite semi-axis and S = R diag(ρ² / axes²) R'. An infinite semi-axis makes it a cylinder.
#pragma once

#include "kernels/ellipsoid.hpp"
#include "kernels/parts.hpp"

namespace drpinn {

template <int D>
class RoundPart {
 public:
  DR_FN RoundPart(Shape s, Arena& arena)
      : center(arena, s.dim),
        dim_{s.dim},
        weights_(arena, s.dim),
        local_(arena, s.dim),
        other_(arena, s.dim) {}

  DR_LARGE Outcome bind(Parameters set) {
    axes_ = set[part::axes];
    rotation_ = set[part::rotation];
    radius = 0;
    for (int i = 0; i < dim_; ++i) {
      if (!(axes_[i] >= 0))
        return {std::isnan(axes_[i]) ? Fault::not_finite : Fault::negative, part::axes};
      if (axes_[i] <= DBL_MAX) radius = larger(radius, axes_[i]);
      center[i] = set[part::center] ? set[part::center][i] : 0;
    }
    if (!all_finite(center, dim_)) return {Fault::not_finite, part::center};
    if (rotation_ && !(orthogonality_error(rotation_, dim_) <= kOrthogonalityTolerance)) {
      return {Fault::not_orthogonal, part::rotation};
    }
    is_ball = !rotation_;
    for (int i = 0; i < dim_; ++i) {
      const double ratio = axes_[i] == radius ? 1 : radius / axes_[i];
      if (ratio > (rotation_ ? kThinnestTurned : kThinnest)) return {Fault::flat, part::axes};
      weights_[i] = ratio * ratio;
      is_ball = is_ball && ratio == 1;
    }
    return {};
  }

  DR_FN double entry(int i, int j) const {
    if (!rotation_) return i == j ? weights_[i] : 0;
    double sum = 0;
    for (int k = 0; k < dim_; ++k) sum += turn(i)[k] * weights_[k] * turn(j)[k];
    return sum;
  }

  // Sets `out` to S v, and returns v' S v.
  DR_FN double times(const double* v, double* out) {
    to_local(v, local_);
    double form = 0;
    for (int i = 0; i < dim_; ++i) {
      form += weights_[i] * local_[i] * local_[i];
      local_[i] *= weights_[i];
    }
    if (rotation_) {
      products(rotation_, dim_, dim_, local_, dim_, out);
    } else {
      copy(local_, out, dim_);
    }
    return form;
  }

  // The gradient in S is -multiplier p v' - adjoint v v' / 2, and this passes it on.
  DR_LARGE void pull_back(const double* v, const double* p, double multiplier, double adjoint,
                          Gradients gradients) {
    to_local(v, local_);
    to_local(p, other_);
    for (int k = 0; k < dim_; ++k) {
      const double pull = weights_[k] * (multiplier * other_[k] + adjoint * local_[k]);
      const double own = weights_[k] * multiplier * local_[k];
      if (axes_[k] > 0) {
        accumulate(gradients[part::axes], k, (pull * local_[k] + own * other_[k]) / axes_[k]);
      }
      other_[k] = pull, local_[k] = own;
    }
    for (int i = 0; i < dim_; ++i) {
      accumulate(gradients[part::center], i, rotation_ ? dot(turn(i), other_, dim_) : other_[i]);
      accumulate(gradients[part::rotation], Index{i} * dim_, -v[i], other_, -p[i], local_, dim_);
    }
  }

  Buffer<double, D> center;
  double radius = 0;
  bool is_ball = true;

 private:
  // Ratios of semi-axes past which S would overflow, or lose its small eigenvalues to rounding.
  static constexpr double kThinnest = 1e100, kThinnestTurned = 1e6;

  DR_FN const double* turn(int i) const { return rotation_ + Index{i} * dim_; }

  DR_FN void to_local(const double* v, double* out) const {
    if (!rotation_) return copy(v, out, dim_);
    fill(out, 0.0, dim_);
    combine(out, 1, v, dim_, RowsOf{rotation_, dim_}, dim_);
  }

  Dimension<D> dim_;
  Buffer<double, D> weights_, local_, other_;
  const double *axes_ = nullptr, *rotation_ = nullptr;
};

}  // namespace drpinn

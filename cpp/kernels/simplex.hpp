// The simplex {y >= 0, sum y = total} and the l1 ball, which is a simplex in each orthant.
// Parameter: the total, or the radius. Saves each coordinate's sign on the face, 0 off it.
#pragma once

#include "kernels/vectors.hpp"

namespace drpinn {

// Michelot's method: the threshold rises, shedding the coordinates under it, until none is shed.
// `y` holds the point on entry. Marks the face with ones.
DR_FN void project_onto_simplex(double* y, int dim, double total, int* face) {
  double top = y[0];
  for (int i = 1; i < dim; ++i) top = larger(top, y[i]);
  for (int i = 0; i < dim; ++i) y[i] -= top;  // so that a huge offset cannot absorb the total
  double threshold = -total;
  for (double previous = dim + 1;;) {
    double sum = 0;
    double count = 0;
    DR_SUM(sum, count)
    for (int i = 0; i < dim; ++i) {
      sum += y[i] >= threshold ? y[i] : 0.0;
      count += y[i] >= threshold ? 1.0 : 0.0;
    }
    if (count == previous) break;
    previous = count;
    threshold = larger(threshold, (sum - total) / count);
  }
  if (face) {
    for (int i = 0; i < dim; ++i) face[i] = static_cast<int>(y[i] >= threshold);
    // A simplex of total zero is a point, and has no direction to move in.
    for (int i = 0, seen = 0; total == 0 && i < dim; ++i) {
      seen += face[i];
      if (seen > 1) face[i] = 0;
    }
  }
  for (int i = 0; i < dim; ++i) y[i] = larger(y[i] - threshold, 0.0);
}

// The mean of v over the face, with the face's signs.
DR_FN double signed_mean(const double* v, const int* face, int dim) {
  double sum = 0;
  double count = 0;
  DR_SUM(sum, count)
  for (int i = 0; i < dim; ++i) {
    sum += face[i] * v[i];
    count += face[i] * face[i];
  }
  return count > 0 ? sum / count : 0;
}

template <bool Signed>
class SimplexFaces {
 public:
  static constexpr int kDim = kDynamic;

  DR_FN static Layout layout(Shape s) { return {{1}, s.dim, 0, 30 + 4.0 * s.dim}; }
  DR_FN SimplexFaces(Shape s, Arena& /*arena*/) : dim_(s.dim) {}

  DR_FN Outcome bind(Parameters parameters) {
    total_ = parameters[0][0];
    return check_size(total_, 0);
  }

  DR_FN bool takes_masked(const double* x) const { return is_masked(x, dim_); }

  DR_FN Outcome project(const double* x, double* y, State state) const {
    if constexpr (Signed) {
      project_signed(x, y, state.face);
    } else {
      copy(x, y, dim_);
      project_onto_simplex(y, dim_, total_, state.face);
    }
    return {};
  }

  DR_FN void pull_back(Parameters /*parameters*/, const Saved& saved, const double* g, double* gx,
                       Gradients gradients) const {
    int on_face = 0;
    for (int i = 0; i < dim_; ++i) on_face |= saved.face[i];
    if (on_face == 0) return copy(g, gx, dim_);  // inside the l1 ball
    const double mean = signed_mean(g, saved.face, dim_);
    for (int i = 0; i < dim_; ++i) gx[i] = saved.face[i] * (saved.face[i] * g[i] - mean);
    accumulate(gradients[0], 0, mean);
  }

  DR_FN void pull_back_distance(Parameters /*parameters*/, const Saved& saved, double g,
                                Gradients gradients) const {
    accumulate(gradients[0], 0, -2 * g * signed_mean(saved.residual, saved.face, dim_));
  }

 private:
  DR_FN void project_signed(const double* x, double* y, int* face) const {
    double norm = 0;
    DR_SUM(norm)
    for (int i = 0; i < dim_; ++i) norm += fabs(x[i]);
    if (norm <= total_ && total_ > 0) {
      if (face) fill(face, 0, dim_);
      return copy(x, y, dim_);
    }
    for (int i = 0; i < dim_; ++i) y[i] = fabs(x[i]);
    project_onto_simplex(y, dim_, total_, face);
    for (int i = 0; i < dim_; ++i) y[i] = x[i] < 0 ? -y[i] : y[i];
    for (int i = 0; face && i < dim_; ++i) face[i] = x[i] < 0 ? -face[i] : face[i];
  }

  int dim_;
  double total_ = 0;
};

using Simplex = SimplexFaces<false>;
using L1Ball = SimplexFaces<true>;

template <>
inline constexpr bool kTakesMasks<Simplex> = true;

}  // namespace drpinn

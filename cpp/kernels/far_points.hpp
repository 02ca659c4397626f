// A point that is far from a hull, such as a masked logit, drowns in rounding what decides between
// the vertices or columns that it does not rule out. Those see only its products with their edges.
// So it is replaced by a near point with the same products, which are found without rounding.
#pragma once

#include "kernels/exact_sum.hpp"

namespace drpinn {

// In sizes of the set: from where a near point is sought; and up to where the plain search is right
// to about 1e-8, and so may serve if there is none.
constexpr double kFarPoint = 1e3, kFarthestPlain = 1e6;
// How well the near point must match an edge that depends on the others, relatively.
constexpr double kNearPointFit = 1e-8;

// (x - base) · (head - tail) `scale`, where `scale` brings the edge to about unit length. An absent
// tail is zero, and the entries of the edge's ends lie `stride` apart.
DR_LARGE double exact_product(const double* x, const double* base, const double* head,
                              const double* tail, Index stride, double scale, int dim) {
  const double shrink = ldexp(1.0, ilogb(scale) - 13);  // so that the largest doubles still add up
  ExactSum sum;
  for (int i = 0; i < dim; ++i) {
    double edge[2] = {head[i * stride], tail ? -tail[i * stride] : 0};
    two_sum(edge[0], edge[1]);
    for (int k = 0; k < 2 && edge[k] != 0; ++k) {
      sum.add_product(x[i], edge[k] * shrink);
      sum.add_product(-base[i], edge[k] * shrink);
    }
  }
  return sum.value() * (scale / shrink);
}

}  // namespace drpinn

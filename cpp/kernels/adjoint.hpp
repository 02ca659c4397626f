// The gradients of an intersection's linear parts and metric. At the answer Q (y - x) + A'λ = 0 and
// A y = b on the face. With Q p + A'a = g and A p = 0, the gradient of x is Q p, that of b is a,
// that of row j is -λ_j p - a_j y, and that of Q is the symmetric part of p (x - y)'.
#pragma once

#include "kernels/parts.hpp"

namespace drpinn {

// For one entry of the face, with a and λ in the caller's units.
DR_FN void credit_constraint(Shape s, int entry, double adjoint, double multiplier, const double* p,
                             const double* y, Gradients gradients) {
  const int bound = entry - s.count - s.equalities;
  if (bound >= 0) {
    const bool is_low = bound >= s.dim;
    return accumulate(gradients[is_low ? part::lower : part::upper], bound - (is_low ? s.dim : 0),
                      adjoint);
  }
  const Block block = block_holding(s, entry);
  const int row = entry - block.first;
  accumulate(gradients[block.limits()], row, adjoint);
  accumulate(gradients[block.matrix], Index{row} * s.dim, -multiplier, p, -adjoint, y, s.dim);
}

DR_FN void credit_metric(int dim, const double* p, const double* residual, Gradients gradients) {
  for (int i = 0; gradients[part::metric] && i < dim; ++i) {
    accumulate(gradients[part::metric], Index{i} * dim, p[i] / 2, residual, residual[i] / 2, p,
               dim);
  }
}

DR_FN bool wants_multipliers(Gradients gradients) {
  return gradients[part::G] || gradients[part::E] || gradients[part::G2] || gradients[part::E2];
}

DR_FN bool wants_adjoints(Gradients gradients) {
  return wants_multipliers(gradients) || gradients[part::h] || gradients[part::e] ||
         gradients[part::h2] || gradients[part::e2] || gradients[part::lower] ||
         gradients[part::upper];
}

}  // namespace drpinn

// kernels/polytope.hpp, started from a guessed face. It serves the forward pass alone.
#pragma once

#include "cpu/simd/guide.hpp"
#include "kernels/polytope.hpp"

#if DR_VECTORS
namespace drpinn {

class GuidedPolytope {
 public:
  static constexpr int kDim = kDynamic;

  static Layout layout(Shape s) {
    Layout sizes = Polytope<kDynamic>::layout(s);
    sizes.cost /= 4;
    return sizes;
  }

  GuidedPolytope(Shape s, Arena& arena, const Guide& guide)
      : exact_(s, arena), guesser_(guide, arena) {}

  Outcome bind(Parameters set) { return exact_.bind(set); }

  Outcome project(const double* x, double* y, State state) {
    int face[Guesser::kMostSteps];
    const int size = guesser_.guess(x, face);
    return exact_.project(x, y, state, face, size);
  }

 private:
  Polytope<kDynamic> exact_;
  Guesser guesser_;
};

}  // namespace drpinn
#endif

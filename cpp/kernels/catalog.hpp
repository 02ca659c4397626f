// From a kind and a dimension to the kernel that serves them.
#pragma once

#include <stdexcept>

#include "kernels/ball.hpp"
#include "kernels/box.hpp"
#include "kernels/cone.hpp"
#include "kernels/ellipsoid.hpp"
#include "kernels/intersection.hpp"
#include "kernels/job.hpp"
#include "kernels/polytope.hpp"
#include "kernels/relaxed.hpp"
#include "kernels/simplex.hpp"
#include "kernels/zonotope.hpp"

namespace drpinn {

template <class Visitor>
auto with_kernel(Kind kind, int dim, Visitor visit) {
  if (is_intersection(kind)) return with_dimension<Intersection>(dim, visit);
  switch (kind) {
    case Kind::polytope:
    case Kind::polytope_weights: return with_dimension<Polytope>(dim, visit);
    case Kind::ellipsoid:
      return dim == 2 ? visit(Type<Ellipsoid<2>>{}) : visit(Type<Ellipsoid<kDynamic>>{});
    case Kind::zonotope: return visit(Type<Zonotope>{});
    case Kind::simplex: return visit(Type<Simplex>{});
    case Kind::l1_ball: return visit(Type<L1Ball>{});
    case Kind::box: return visit(Type<Box>{});
    case Kind::ball: return visit(Type<Ball>{});
    case Kind::cone: return visit(Type<Cone>{});
    default: throw std::invalid_argument("no kernel serves this kind");
  }
}

// Whether only `Relaxed` can do all of this job. A CPU gives it just the points that need it.
inline bool needs_relaxed(const Job& job) {
  return job.shape.relaxes || job.system != System::none;
}

inline Layout layout_of(Kind kind, Shape shape) {
  return with_kernel(kind, kDynamic,
                     [&](auto type) { return decltype(type)::type::layout(shape); });
}

}  // namespace drpinn

// Ellipsoids, shared or one for each point, with a point in each SIMD lane.
#include "cpu/across_points.hpp"
#include "cpu/bundle.hpp"
#include "cpu/parallel.hpp"
#include "kernels/catalog.hpp"
#include "kernels/worker.hpp"

namespace drpinn {
namespace {

// A bundle of larger rotations would not stay in the cache.
constexpr int kMostRotated = 32;

template <int D>
class EllipsoidBundle {
 public:
  EllipsoidBundle(Shape shape, Arena& arena)
      : dim_{shape.dim},
        solver_(arena, shape.dim),
        x_(arena, shape.dim),
        y_(arena, shape.dim),
        axes_(arena, shape.dim),
        center_(arena, shape.dim),
        rotation_(arena.take<Bundle>(shape.dim <= kMostRotated ? shape.dim * shape.dim : 0)) {}

  bool project(const ForwardJob& job, Index first, int count) {
    if (!bind(job.parameters, first, count)) return false;
    load(job.x, first, dim_, count, x_);
    Bundle mu;
    if (!solver_.project(x_, job.parameters[1].data ? rotation_ : nullptr,
                         job.parameters[2].data ? &center_[0] : nullptr, y_, mu)) {
      return false;
    }
    store_answers(job, first, dim_, count, x_, y_);
    if (job.save) {
      mu = select(greater(1.0, nan_unless_finite(x_, dim_)), mu, 0.0);
      transpose_out(&mu, 1, count, job.dual + first);
    }
    return true;
  }

 private:
  // Loads and checks the parameters that are new to this bundle.
  DR_FN bool bind(const Operand* parameters, Index first, int count) {
    const auto is_new = [&](int p) {
      return parameters[p].data && !(bound_ && parameters[p].shared());
    };
    Bundle bad(0.0);
    if (is_new(0)) {
      load(parameters[0], first, dim_, count, axes_);
      for (int i = 0; i < dim_; ++i) bad += select(greater(0.0, axes_[i]), NAN, 0.0 * axes_[i]);
      solver_.bind(axes_);
    }
    if (is_new(1)) {
      load(parameters[1], first, dim_ * dim_, count, rotation_);
      const Bundle error = orthogonality_error(rotation_, dim_);
      bad += select(greater(error, kOrthogonalityTolerance), NAN, error);
    }
    if (is_new(2)) {
      load(parameters[2], first, dim_, count, center_);
      bad += nan_unless_finite(center_, dim_);
    }
    bound_ = true;
    return !any_nan(bad);
  }

  Dimension<D> dim_;
  SecularSolver<Bundle, D> solver_;
  Buffer<Bundle, D> x_, y_, axes_, center_;
  Bundle* rotation_;
  bool bound_ = false;
};

}  // namespace

bool project_onto_ellipsoids(const ForwardJob& job, int threads) {
  if (job.parameters[1].data && job.shape.dim > kMostRotated) return false;
  return with_dimension<EllipsoidBundle>(job.shape.dim, [&](auto type) {
    using Solver = typename decltype(type)::type;
    const Failure failure = for_each_chunk(
        Chunks::of(job.points, 5.0 * job.shape.dim, 256, kBundle), threads,
        scratch_bytes<Solver>(job.shape), [&](Arena& arena) { return Solver(job.shape, arena); },
        [&](Solver& solver, Chunk chunk) {
          return for_each_bundle(chunk.begin, chunk.end, [&](Index first, int count) {
            return solver.project(job, first, count);
          });
        });
    return !failure.outcome.failed();
  });
}

}  // namespace drpinn

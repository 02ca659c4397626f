// The forward pass over a batch.
#include "cpu/gram/shared_intersection.hpp"
#include "cpu/simd/guided_polytope.hpp"
#include "cpu/simd/shortcuts.hpp"
#include "kernels/catalog.hpp"
#include "kernels/worker.hpp"

namespace drpinn {
namespace {

// Points whose sets are empty are listed in `empty`, if that is given, and are then no failure.
template <class Kernel, class... Shared>
Failure project_points(const ForwardJob& job, Points points, int threads, Leftovers* empty,
                       const Shared&... shared) {
  using Runner = Worker<Kernel>;
  return for_each_chunk(
      Chunks::of(points.count, Kernel::layout(job.shape).cost), threads,
      scratch_bytes<Runner>(job.shape, shared...),
      [&](Arena& arena) { return Runner(job.shape, arena, shared...); },
      [&](Runner& worker, Chunk chunk) -> Failure {
        for (Index k = chunk.begin; k < chunk.end; ++k) {
          const Outcome outcome = worker.forward(job, points[k]);
          if (!outcome.failed()) continue;
          if (!empty || !relaxed::may_help(outcome.fault)) return {outcome, points[k]};
          empty->add(points[k], 1, 1);
        }
        return {};
      });
}

#if DR_VECTORS
bool take_shortcut(const ForwardJob& job, int threads, Leftovers& left) {
  if (is_intersection(job.kind)) {
    return project_onto_knapsacks(job, threads, left) || project_onto_flat(job, threads, left);
  }
  switch (job.kind) {
    case Kind::box: return project_onto_boxes(job, threads, left);
    case Kind::ball: return project_onto_balls(job, threads, left);
    case Kind::cone: return project_onto_cone(job, threads, left);
    case Kind::simplex: return project_onto_simplices(job, threads, left);
    case Kind::ellipsoid: return project_onto_ellipsoids(job, threads, left);
    case Kind::polytope:
      return project_onto_polygon(job, threads, left) || project_in_lockstep(job, threads, left);
    default: return false;
  }
}
#endif

}  // namespace

Failure project_generally(const ForwardJob& job, Points points, int threads) {
  if (points.count == 0) return {};
  Leftovers list;
  Leftovers* empty = job.shape.relaxes ? &list : nullptr;
  const auto reduction = Reduction::of(job);
  const Failure failure =
      reduction
          ? project_points<SharedIntersection>(job, points, threads, empty, *reduction)
          : with_kernel(job.kind, job.shape.dim, [&](auto type) {
              return project_points<typename decltype(type)::type>(job, points, threads, empty);
            });
  const Points to_relax = list.in_order();
  if (failure.outcome.failed() || to_relax.count == 0) return failure;
  return project_points<Relaxed>(job, to_relax, threads, nullptr);
}

Failure run_forward(const ForwardJob& job, const Placement& placement) {
  const int threads = placement.threads;
#if DR_VECTORS
  Leftovers left;
  if (take_shortcut(job, threads, left)) return project_generally(job, left.in_order(), threads);
  if (const auto guide = Guide::of(job)) {
    return project_points<GuidedPolytope>(job, {job.points}, threads, nullptr, *guide);
  }
#endif
  return project_generally(job, {job.points}, threads);
}

}  // namespace drpinn

// The forward pass over a batch.
#include "cpu/across_points.hpp"
#include "cpu/parallel.hpp"
#include "cpu/shared_intersection.hpp"
#include "kernels/catalog.hpp"
#include "kernels/worker.hpp"

namespace drpinn {
namespace {

template <class Kernel, class... Shared>
Failure project_points(const ForwardJob& job, int threads, const Shared&... shared) {
  using Runner = Worker<Kernel>;
  return for_each_chunk(
      Chunks::of(job.points, Kernel::layout(job.shape).cost), threads,
      scratch_bytes<Runner>(job.shape, shared...),
      [&](Arena& arena) { return Runner(job.shape, arena, shared...); },
      [&](Runner& worker, Chunk chunk) -> Failure {
        for (Index point = chunk.begin; point < chunk.end; ++point) {
          const Outcome outcome = worker.forward(job, point);
          if (outcome.failed()) return {outcome, point};
        }
        return {};
      });
}

}  // namespace

Failure run_forward(const ForwardJob& job, Placement placement) {
  const int threads = placement.threads;
  if (job.kind == Kind::polytope && project_onto_polygon(job, threads)) return {};
  if (job.kind == Kind::polytope && project_in_lockstep(job, threads)) return {};
  if (job.kind == Kind::simplex && project_onto_simplices(job, threads)) return {};
  if (job.kind == Kind::ellipsoid && project_onto_ellipsoids(job, threads)) return {};
  if (const auto reduction = Reduction::of(job)) {
    return project_points<SharedIntersection>(job, threads, *reduction);
  }
  return with_kernel(job.kind, job.shape.dim, [&](auto type) {
    return project_points<typename decltype(type)::type>(job, threads);
  });
}

}  // namespace drpinn

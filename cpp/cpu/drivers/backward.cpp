// The backward pass over a batch.
#include <stdexcept>

#include "cpu/drivers/gradient_sums.hpp"
#include "cpu/gram/shared_intersection.hpp"
#include "cpu/simd/shortcuts.hpp"
#include "kernels/catalog.hpp"
#include "kernels/worker.hpp"

namespace drpinn {
namespace {

template <class Kernel, class... Shared>
void pull_back_points(const BackwardJob& job, Points points, int threads, const Shared&... shared) {
  using Runner = Worker<Kernel>;
  GradientSums sums(job, points.count, 10 + Kernel::layout(job.shape).cost / 4);
  for_each_chunk(
      sums.chunks(), threads, scratch_bytes<Runner>(job.shape, shared...),
      [&](Arena& arena) { return Runner(job.shape, arena, shared...); },
      [&](Runner& worker, Chunk chunk) {
        const auto targets = sums.targets(chunk);
        for (Index k = chunk.begin; k < chunk.end; ++k) {
          worker.backward(job, targets.data(), points[k]);
        }
        return Failure{};
      });
  sums.add_up();
}

void pull_back_unrelaxed(const BackwardJob& job, Points points, int threads) {
  if (const auto reduction = Reduction::of(job)) {
    return pull_back_points<SharedIntersection>(job, points, threads, *reduction);
  }
  with_kernel(job.kind, job.shape.dim, [&](auto type) {
    pull_back_points<typename decltype(type)::type>(job, points, threads);
  });
}

void pull_back_generally(const BackwardJob& job, Points points, int threads) {
  if (!job.shape.relaxes) return pull_back_unrelaxed(job, points, threads);
  std::vector<Index> lists[2];
  for (Index k = 0; k < points.count; ++k) {
    const bool is_relaxed = job.dual[points[k] * relaxed::duals + relaxed::flag] != 0;
    lists[is_relaxed ? 1 : 0].push_back(points[k]);
  }
  const auto listed = [&](int which) {
    return Points{static_cast<Index>(lists[which].size()), lists[which].data()};
  };
  if (!lists[0].empty()) pull_back_unrelaxed(job, listed(0), threads);
  if (!lists[1].empty()) pull_back_points<Relaxed>(job, listed(1), threads);
}

// Finds the faces that the forward pass did not save. Only these points' memory is touched.
void replay_and_pull_back(BackwardJob job, Points points, int threads) {
  const Layout layout = layout_of(job.kind, job.shape);
  const Scratch faces(sizeof(int) * job.points * layout.face);
  const Scratch duals(sizeof(double) * job.points * layout.dual);
  job.face = reinterpret_cast<int*>(faces.data());
  job.dual = reinterpret_cast<double*>(duals.data());
  ForwardJob search{job, {}, true};
  search.distance = false;
  search.vector = {};
  if (project_generally(search, points, threads).outcome.failed()) {
    throw std::runtime_error("the set has changed since its projection");
  }
  pull_back_generally(job, points, threads);
}

// The gradient of the squared distance in the point is 2 (x - y), whatever the set.
template <class T, class Width>
void scale_residuals(const BackwardJob& job, Width dim, Chunk chunk) {
  const T* __restrict upstream = static_cast<const T*>(job.upstream.data);
  const T* __restrict residual = static_cast<const T*>(job.vector.data);
  T* __restrict out = static_cast<T*>(job.x_gradient.data);
  for (Index point = chunk.begin; point < chunk.end; ++point) {
    for (int i = 0; i < dim; ++i) {
      out[point * dim + i] = 2 * upstream[point] * residual[point * dim + i];
    }
  }
}

void pull_back_distance_to_points(const BackwardJob& job, int threads) {
  with_dimension<Dimension>(job.shape.dim, [&](auto type) {
    const typename decltype(type)::type dim{job.shape.dim};
    share(Chunks::of(job.points, 0.3 * job.shape.dim), threads, [&](Chunk chunk) {
      if (job.x.single) return scale_residuals<float>(job, dim, chunk);
      scale_residuals<double>(job, dim, chunk);
    });
  });
}

#if DR_VECTORS
bool take_shortcut(const BackwardJob& job, int threads, Leftovers& left) {
  if (job.shape.relaxes) return false;  // a relaxed answer's face cannot be read off it
  if (is_intersection(job.kind)) {
    return pull_back_knapsacks(job, threads, left) || pull_back_flat(job, threads, left);
  }
  switch (job.kind) {
    case Kind::box: return pull_back_boxes(job, threads, left);
    case Kind::ball: return pull_back_balls(job, threads, left);
    case Kind::cone: return pull_back_cone(job, threads, left);
    case Kind::simplex:
    case Kind::l1_ball: return pull_back_simplices(job, threads, left);
    case Kind::ellipsoid: return pull_back_ellipsoids(job, threads, left);
    case Kind::polytope: return pull_back_polygon(job, threads, left);
    default: return false;
  }
}
#endif

}  // namespace

void run_backward(const BackwardJob& job, const Placement& placement) {
  const int threads = placement.threads;
  if (job.system != System::none) return pull_back_points<Relaxed>(job, {job.points}, threads);
  if (job.points_only() && traits_of(job.kind).on_empty == OnEmpty::nan) {
    return pull_back_unrelaxed(job, {job.points}, threads);  // which sees to the empty sets' rows
  }
  if (job.points_only()) return pull_back_distance_to_points(job, threads);
  Points points{job.points};
#if DR_VECTORS
  Leftovers left;
  if (take_shortcut(job, threads, left)) points = left.in_order();
#endif
  if (points.count == 0) return;
  if (job.replay) return replay_and_pull_back(job, points, threads);
  pull_back_generally(job, points, threads);
}

}  // namespace drpinn

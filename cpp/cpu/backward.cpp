// The backward pass over a batch. Where points share a parameter, each chunk sums into its own
// copy of the gradient and the copies are added in order. The chunks depend on the job alone, so
// the result is the same for any number of threads.
#include "cpu/parallel.hpp"
#include "cpu/shared_intersection.hpp"
#include "kernels/catalog.hpp"
#include "kernels/worker.hpp"

namespace drpinn {
namespace {

constexpr Index kMostCopies = 64;
constexpr Index kMostCopiedNumbers = Index{1} << 23;

// The numbers in a gradient that several points add into; zero for any other.
Index contested_size(const Operand& gradient) {
  const bool contested = gradient.data && (gradient.shared() || gradient.lookup);
  return contested ? gradient.rows * gradient.width : 0;
}

template <class Kernel, class... Shared>
void pull_back_points(const BackwardJob& job, int threads, const Shared&... shared) {
  using Runner = Worker<Kernel>;
  constexpr Index kCacheLine = 8;  // keeps neighbouring copies from sharing one
  Index copy_size = kCacheLine;
  for (const Operand& gradient : job.gradients) copy_size += contested_size(gradient);
  const Chunks chunks =
      Chunks::of(job.points, 10 + Kernel::layout(job.shape).cost / 4,
                 std::clamp<Index>(kMostCopiedNumbers / copy_size, 1, kMostCopies));
  std::vector<double> copies(chunks.count() * copy_size);

  for_each_chunk(
      chunks, threads, scratch_bytes<Runner>(job.shape, shared...),
      [&](Arena& arena) { return Runner(job.shape, arena, shared...); },
      [&](Runner& worker, Chunk chunk) {
        Operand gradients[kMaxParameters];
        double* copy = copies.data() + chunk.number * copy_size;
        for (int p = 0; p < kMaxParameters; ++p) {
          gradients[p] = job.gradients[p];
          if (contested_size(gradients[p]) > 0) gradients[p].data = copy;
          copy += contested_size(gradients[p]);
        }
        for (Index point = chunk.begin; point < chunk.end; ++point) {
          worker.backward(job, gradients, point);
        }
        return Failure{};
      });

  for (Index chunk = 0; chunk < chunks.count(); ++chunk) {
    const double* copy = copies.data() + chunk * copy_size;
    for (const Operand& gradient : job.gradients) {
      const Index size = contested_size(gradient);
      for (Index i = 0; i < size; ++i) gradient.data[i] += copy[i];
      copy += size;
    }
  }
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
    share(Chunks::of(job.points, job.shape.dim), threads, [&](Chunk chunk) {
      if (job.x.single) return scale_residuals<float>(job, dim, chunk);
      scale_residuals<double>(job, dim, chunk);
    });
  });
}

}  // namespace

void run_backward(const BackwardJob& job, Placement placement) {
  if (job.points_only()) return pull_back_distance_to_points(job, placement.threads);
  if (const auto reduction = Reduction::of(job)) {
    return pull_back_points<SharedIntersection>(job, placement.threads, *reduction);
  }
  with_kernel(job.kind, job.shape.dim, [&](auto type) {
    pull_back_points<typename decltype(type)::type>(job, placement.threads);
  });
}

}  // namespace drpinn

// Launches the per-point kernels on a CUDA stream: a thread a point, in a grid-stride loop.
#include <cuda_runtime.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "kernels/catalog.hpp"
#include "kernels/worker.hpp"

namespace drpinn {
namespace {

constexpr Index kBlock = 64;
constexpr Index kMostThreads = 1 << 17;
constexpr Index kScratchBudget = Index{1} << 28;

// A failure as one integer that orders by point, so that atomicMin keeps the first.
using PackedFailure = unsigned long long;
constexpr PackedFailure kNoFailure = ~0ULL;

void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // or it would be held against the next call
  throw std::runtime_error(std::string("CUDA error: ") + cudaGetErrorString(status));
}

// The grid for a job, and its scratch memory. The caller restores the current device.
class Launch {
 public:
  Launch(Index points, std::size_t thread_bytes, const Placement& placement) {
    check(cudaSetDevice(placement.device));
    const Index affordable = std::max<Index>(1, kScratchBudget / static_cast<Index>(thread_bytes));
    const Index wanted = std::min({points, affordable, kMostThreads});
    const Index block = std::min(wanted, kBlock);
    const Index grid = (wanted + block - 1) / block;
    config_.blockDim = dim3(static_cast<unsigned>(block));
    config_.gridDim = dim3(static_cast<unsigned>(grid));
    config_.stream = reinterpret_cast<cudaStream_t>(placement.stream);
    memory_ = placement.allocate(Arena::kAlignment + thread_bytes * grid * block);
  }

  template <class Kernel, class... Arguments>
  void run(Kernel kernel, const Arguments&... arguments) const {
    check(cudaLaunchKernelEx(&config_, kernel, arguments...));
  }

  cudaStream_t stream() const { return config_.stream; }
  PackedFailure* failure() const { return static_cast<PackedFailure*>(memory_); }
  std::byte* scratch() const { return static_cast<std::byte*>(memory_) + Arena::kAlignment; }

 private:
  cudaLaunchConfig_t config_{};
  void* memory_ = nullptr;
};

__device__ Index thread_number() { return Index{blockIdx.x} * blockDim.x + threadIdx.x; }
__device__ Index thread_count() { return Index{gridDim.x} * blockDim.x; }

template <class Runner>
__global__ void forward_points(ForwardJob job, std::byte* scratch, std::size_t bytes,
                               PackedFailure* failure) {
  Arena arena(scratch + bytes * thread_number());
  Runner worker(job.shape, arena);
  for (Index point = thread_number(); point < job.points; point += thread_count()) {
    const Outcome outcome = worker.forward(job, point);
    if (outcome.failed()) {
      atomicMin(failure, static_cast<PackedFailure>(point) << 8U |
                             static_cast<unsigned>(outcome.fault) << 4U | outcome.parameter);
      return;
    }
  }
}

template <class Runner>
__global__ void backward_points(BackwardJob job, std::byte* scratch, std::size_t bytes) {
  Arena arena(scratch + bytes * thread_number());
  Runner worker(job.shape, arena);
  for (Index point = thread_number(); point < job.points; point += thread_count()) {
    worker.backward(job, job.gradients, point);
  }
}

template <class Visitor>
void with_kernel_of(const Job& job, Visitor visit) {
  if (needs_relaxed(job)) return visit(Type<Relaxed>{});
  with_kernel(job.kind, job.shape.dim, visit);
}

}  // namespace

// Waits for the stream, since a bad set must raise at this call.
Failure run_forward(const ForwardJob& job, const Placement& placement) {
  if (job.points == 0) return {};
  PackedFailure packed = kNoFailure;
  with_kernel_of(job, [&](auto type) {
    using Runner = Worker<typename decltype(type)::type>;
    const std::size_t bytes = scratch_bytes<Runner>(job.shape);
    const Launch launch(job.points, bytes, placement);
    check(cudaMemsetAsync(launch.failure(), 0xff, sizeof packed, launch.stream()));
    launch.run(forward_points<Runner>, job, launch.scratch(), bytes, launch.failure());
    check(cudaMemcpyAsync(&packed, launch.failure(), sizeof packed, cudaMemcpyDeviceToHost,
                          launch.stream()));
    check(cudaStreamSynchronize(launch.stream()));
  });
  if (packed == kNoFailure) return {};
  return {{static_cast<Fault>(packed >> 4U & 15U), static_cast<int>(packed & 15U)},
          static_cast<Index>(packed >> 8U)};
}

void run_backward(const BackwardJob& job, const Placement& placement) {
  if (job.points == 0) return;
  with_kernel_of(job, [&](auto type) {
    using Runner = Worker<typename decltype(type)::type>;
    const std::size_t bytes = scratch_bytes<Runner>(job.shape);
    const Launch launch(job.points, bytes, placement);
    launch.run(backward_points<Runner>, job, launch.scratch(), bytes);
  });
}

}  // namespace drpinn

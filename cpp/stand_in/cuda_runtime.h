// As much of the CUDA runtime as cuda/launch.cu uses, on the CPU, so that tests can run its logic.
//
// A stream holds its work back until someone waits, as a GPU may. Then two threads share the
// blocks, last block first, so that nothing can lean on their order.
#pragma once

#include <atomic>
#include <cstring>
#include <functional>
#include <thread>
#include <vector>

#define __global__
#define __device__

enum cudaError_t { cudaSuccess, cudaErrorInvalidDevice, cudaErrorInvalidConfiguration };
enum cudaMemcpyKind { cudaMemcpyDeviceToHost };
using cudaStream_t = struct Stream*;

struct dim3 {
  unsigned x;
  dim3(unsigned size = 1) : x(size) {}
};

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};

inline thread_local dim3 gridDim, blockDim, blockIdx, threadIdx;
inline thread_local std::vector<std::function<void()>> queued_work;

inline cudaError_t cudaSetDevice(int device) {
  return device == 0 ? cudaSuccess : cudaErrorInvalidDevice;
}
inline cudaError_t cudaGetLastError() { return cudaSuccess; }
inline const char* cudaGetErrorString(cudaError_t status) {
  return status == cudaErrorInvalidDevice ? "invalid device" : "invalid configuration";
}

inline cudaError_t cudaStreamSynchronize(cudaStream_t) {
  for (const auto& work : queued_work) work();
  queued_work.clear();
  return cudaSuccess;
}

inline cudaError_t cudaMemsetAsync(void* to, int byte, std::size_t count, cudaStream_t) {
  queued_work.emplace_back([=] { std::memset(to, byte, count); });
  return cudaSuccess;
}

inline cudaError_t cudaMemcpyAsync(void* to, const void* from, std::size_t count, cudaMemcpyKind,
                                   cudaStream_t) {
  queued_work.emplace_back([=] { std::memcpy(to, from, count); });
  return cudaSuccess;
}

template <class Kernel, class... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* given, Kernel kernel,
                               Arguments... arguments) {
  const cudaLaunchConfig_t config = *given;
  const bool fits = config.gridDim.x > 0 && config.blockDim.x > 0 && config.blockDim.x <= 1024;
  if (!fits) return cudaErrorInvalidConfiguration;
  static_assert((sizeof(Arguments) + ...) <= 4096, "CUDA's limit on a kernel's arguments");
  queued_work.emplace_back([=] {
    std::atomic<int> blocks_left(static_cast<int>(config.gridDim.x));
    const auto run_blocks = [&] {
      gridDim = config.gridDim, blockDim = config.blockDim;
      for (int block = 0; (block = --blocks_left) >= 0;) {
        blockIdx.x = block;
        for (threadIdx.x = blockDim.x; threadIdx.x-- > 0;) kernel(arguments...);
      }
    };
    std::thread other(run_blocks);
    run_blocks();
    other.join();
  });
  return cudaSuccess;
}

template <class T, class Change>
void update_atomically(T* place, Change change) {
  T seen{};
  __atomic_load(place, &seen, __ATOMIC_RELAXED);
  for (T next = change(seen);
       !__atomic_compare_exchange(place, &seen, &next, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED);) {
    next = change(seen);
  }
}

inline void atomicAdd(double* place, double value) {
  update_atomically(place, [=](double sum) { return sum + value; });
}

inline void atomicMin(unsigned long long* place, unsigned long long value) {
  update_atomically(place, [=](unsigned long long least) { return value < least ? value : least; });
}

#include "cpu/simd/activation.hpp"

#include "cpu/drivers/parallel.hpp"

namespace drpinn {
namespace {

constexpr Index kRun = 256;  // entries whose sums over the channels stay in the cache

// Calls `task(begin, count)` on runs of at most that many entries.
template <class T, class Task>
void for_each_run(const Channels<T>& channels, Task task) {
  share(Chunks::of(channels.size, channels.count, 16, 64), channels.threads, [&](Chunk chunk) {
    for (Index i = chunk.begin; i < chunk.end; i += kRun) task(i, std::min(kRun, chunk.end - i));
  });
}

}  // namespace

template <class T>
void tanh_forward(const Channels<T>& channels) {
  for_each_run(channels, [&](Index begin, Index count) {
    const T* h = channels.outer + begin;
    const T* a = channels.inner + begin + channels.size;
    T* out = channels.outer + begin + channels.size;
    T squares[kRun] = {};
    for (int k = 2; k < channels.count; ++k, a += channels.size, out += channels.size) {
      DR_SIMD
      for (Index i = 0; i < count; ++i) {
        squares[i] += a[i] * a[i];
        out[i] = (1 - h[i] * h[i]) * a[i];
      }
    }
    DR_SIMD
    for (Index i = 0; i < count; ++i) out[i] = (1 - h[i] * h[i]) * (a[i] + 2 * h[i] * squares[i]);
  });
}

template <class T>
void tanh_backward(const Channels<T>& channels, T* gradient) {
  for_each_run(channels, [&](Index begin, Index count) {
    const T* h = channels.outer + begin;
    const T* a = channels.inner + begin + channels.size;
    T* to_value = gradient + begin;
    T* g = to_value + channels.size;
    const T* heat = to_value + (channels.count - 1) * channels.size;
    T squares[kRun] = {};
    T to_slope[kRun] = {};
    for (int k = 2; k < channels.count; ++k, a += channels.size, g += channels.size) {
      DR_SIMD
      for (Index i = 0; i < count; ++i) {
        squares[i] += a[i] * a[i];
        to_slope[i] += g[i] * a[i];
        g[i] = (1 - h[i] * h[i]) * (g[i] + 4 * h[i] * heat[i] * a[i]);
      }
    }
    DR_SIMD
    for (Index i = 0; i < count; ++i) {
      const T slope = 1 - h[i] * h[i];
      const T pull = to_slope[i] + g[i] * (a[i] + 2 * h[i] * squares[i]);
      to_value[i] = slope * (to_value[i] - 2 * h[i] * pull + 2 * slope * squares[i] * g[i]);
      g[i] *= slope;
    }
  });
}

template void tanh_forward(const Channels<float>&);
template void tanh_forward(const Channels<double>&);
template void tanh_backward(const Channels<float>&, float*);
template void tanh_backward(const Channels<double>&, double*);

}  // namespace drpinn

#include "cpu/activation.hpp"

#include "cpu/parallel.hpp"

namespace drpinn {
namespace {

// Calls `task(space, begin, end)` on chunks, with the number of space channels as a constant.
template <class T, class Task>
void for_each_run(const Channels<T>& channels, Task task) {
  share(Chunks::of(channels.size, channels.count, 16, 64), channels.threads, [&](Chunk chunk) {
    switch (channels.count - 2) {
      case 0: return task(std::integral_constant<int, 0>{}, chunk.begin, chunk.end);
      case 1: return task(std::integral_constant<int, 1>{}, chunk.begin, chunk.end);
      case 2: return task(std::integral_constant<int, 2>{}, chunk.begin, chunk.end);
      default: return task(std::integral_constant<int, 3>{}, chunk.begin, chunk.end);
    }
  });
}

}  // namespace

template <class T>
void tanh_forward(const Channels<T>& channels) {
  for_each_run(channels, [&](auto space, Index begin, Index end) {
    constexpr int kSpace = decltype(space)::value;
    const Index size = channels.size;
    const Index last = (kSpace + 1) * size;
    const T* a = channels.inner;
    T* out = channels.outer;
#pragma omp simd
    for (Index i = begin; i < end; ++i) {
      const T h = out[i];
      const T slope = 1 - h * h;
      T squares = 0;
      for (int k = 1; k <= kSpace; ++k) {
        squares += a[k * size + i] * a[k * size + i];
        out[k * size + i] = slope * a[k * size + i];
      }
      out[last + i] = slope * (a[last + i] + 2 * h * squares);
    }
  });
}

template <class T>
void tanh_backward(const Channels<T>& channels, T* gradient) {
  for_each_run(channels, [&](auto space, Index begin, Index end) {
    constexpr int kSpace = decltype(space)::value;
    const Index size = channels.size;
    const Index last = (kSpace + 1) * size;
    const T* a = channels.inner;
    const T* tanh = channels.outer;
    T* g = gradient;
#pragma omp simd
    for (Index i = begin; i < end; ++i) {
      const T h = tanh[i];
      const T slope = 1 - h * h;
      const T heat = g[last + i];
      T squares = 0;
      T to_slope = heat * a[last + i];
#pragma GCC unroll 3
      for (int k = 1; k <= kSpace; ++k) {
        squares += a[k * size + i] * a[k * size + i];
        to_slope += g[k * size + i] * a[k * size + i];
        g[k * size + i] = slope * (g[k * size + i] + 4 * h * heat * a[k * size + i]);
      }
      to_slope += 2 * heat * h * squares;
      g[last + i] = slope * heat;
      g[i] = slope * (g[i] - 2 * h * to_slope + 2 * slope * squares * heat);
    }
  });
}

template void tanh_forward(const Channels<float>&);
template void tanh_forward(const Channels<double>&);
template void tanh_backward(const Channels<float>&, float*);
template void tanh_backward(const Channels<double>&, double*);

}  // namespace drpinn

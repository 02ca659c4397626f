// Shares chunks of work among threads. What a chunk computes never depends on who runs it.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <vector>

#include "kernels/job.hpp"

#ifdef _OPENMP
#include <omp.h>
#endif

namespace drpinn {

// Work under the first of these, in nanoseconds, is not worth another thread. The rest is cut into
// pieces of the second.
constexpr double kParallelCost = 16'000, kChunkCost = 4'000;

// Aligned, uninitialised memory.
class Scratch {
 public:
  explicit Scratch(std::size_t bytes) : memory_(new std::byte[bytes + Arena::kAlignment]) {}

  std::byte* data() const {
    const auto misfit = reinterpret_cast<std::uintptr_t>(memory_.get()) % Arena::kAlignment;
    return memory_.get() + (Arena::kAlignment - misfit);
  }

 private:
  std::unique_ptr<std::byte[]> memory_;
};

struct Chunks {
  Index items;
  Index size;

  // Whole multiples of `unit` items, in at most `most` chunks.
  static Chunks of(Index items, double item_cost, Index most = 256, Index unit = 1) {
    const double cost = static_cast<double>(items) * item_cost;
    const auto worthwhile = static_cast<Index>(cost < kParallelCost ? 1 : cost / kChunkCost);
    const Index count = std::clamp<Index>(worthwhile, 1, most);
    const Index size = std::max<Index>(1, (items + count - 1) / count);
    return {items, (size + unit - 1) / unit * unit};
  }
  Index count() const { return (items + size - 1) / size; }
};

struct Chunk {
  Index number, begin, end;
};

// Hands out chunks. A thread starts on a stretch of its own, which is likely to be in its cache
// from torch's last op, and then helps with the others'.
class Schedule {
 public:
  Schedule(Index count, int threads) : stretches_(threads), last_(count) {
    for (int k = 0; k < threads; ++k) {
      stretches_[k].next = count * k / threads;
      stretches_[k].end = count * (k + 1) / threads;
    }
  }

  // The next chunk from `stretch` on, which it advances, or -1.
  Index take(int thread, int& stretch) {
    for (const auto all = static_cast<int>(stretches_.size()); stretch < all; ++stretch) {
      Stretch& from = stretches_[(thread + stretch) % all];
      const Index number = from.next++;
      if (number < from.end && number < last_) return number;
    }
    return -1;
  }

  // Chunks after a failure are of no use; those before it may hold an earlier one.
  void stop_at(Index number) {
    for (Index last = last_; number < last && !last_.compare_exchange_weak(last, number);) continue;
  }

 private:
  struct alignas(128) Stretch {
    std::atomic<Index> next;
    Index end;
  };
  std::vector<Stretch> stretches_;
  std::atomic<Index> last_;
};

// Calls `work(thread)` on at most `workers` threads. The team always has all of torch's `threads`,
// since libgomp rebuilds its pool whenever that size changes.
template <class Work>
void on_threads(int workers, [[maybe_unused]] int threads, Work work) {
#ifdef _OPENMP
  // One thread never enters the OpenMP runtime, which does not survive a fork.
  if (workers > 1) {
#pragma omp parallel num_threads(threads)
    if (const int thread = omp_get_thread_num(); thread < workers) work(thread);
    return;
  }
#endif
  if (workers > 0) work(0);
}

// Each thread builds its state once, by `make(arena)`, then calls `run(state, chunk)` on chunks.
// `run` returns its first failure; the first of all is returned. Running out of memory is rethrown
// on the calling thread.
template <class Make, class Run>
Failure for_each_chunk(Chunks chunks, int threads, std::size_t bytes, Make make, Run run) {
  const int workers = static_cast<int>(std::clamp<Index>(chunks.count(), 1, threads));
  const Scratch scratch(bytes * workers);
  std::vector<Failure> failures(workers);
  Schedule schedule(chunks.count(), workers);
  std::atomic<bool> exhausted{false};
  on_threads(workers, threads, [&](int thread) DR_OUTLINED {
    try {
      Arena arena(scratch.data() + bytes * thread);
      auto state = make(arena);
      int stretch = 0;
      for (Index number = 0; (number = schedule.take(thread, stretch)) >= 0;) {
        const Index begin = number * chunks.size;
        const Failure failure =
            run(state, Chunk{number, begin, std::min(begin + chunks.size, chunks.items)});
        if (failure.point < failures[thread].point) failures[thread] = failure;
        if (failure.outcome.failed()) schedule.stop_at(number);
      }
    } catch (const std::bad_alloc&) {
      exhausted = true;
    }
  });
  if (exhausted) throw std::bad_alloc();
  return *std::min_element(failures.begin(), failures.end(),
                           [](const Failure& a, const Failure& b) { return a.point < b.point; });
}

// The same for work that needs no state, and cannot fail.
template <class Run>
void share(Chunks chunks, int threads, Run run) {
  if (chunks.count() == 1) return run(Chunk{0, 0, chunks.items});
  for_each_chunk(
      chunks, threads, 0, [](Arena& /*arena*/) { return 0; },
      [&](int /*state*/, Chunk chunk) { return run(chunk), Failure{}; });
}

// The same with a `State(given..., arena)` for each thread.
template <class State, class Run, class... Given>
void share_with(Chunks chunks, int threads, Run run, const Given&... given) {
  Arena measure;
  const State probe(given..., measure);
  for_each_chunk(
      chunks, threads, measure.used(), [&](Arena& arena) { return State(given..., arena); },
      [&](State& state, Chunk chunk) { return run(state, chunk), Failure{}; });
}

}  // namespace drpinn

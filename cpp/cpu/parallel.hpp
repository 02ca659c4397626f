// Shares chunks of work among threads. What a chunk computes never depends on who runs it.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <vector>

#include "kernels/job.hpp"

namespace drpinn {

// Under this many nanoseconds a piece of work is not worth another thread.
constexpr double kChunkCost = 20'000;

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

  // Whole multiples of `unit` items, each worth a thread, and at most `most` of them.
  static Chunks of(Index items, double item_cost, Index most = 256, Index unit = 1) {
    const auto worthwhile = static_cast<Index>(static_cast<double>(items) * item_cost / kChunkCost);
    const Index count = std::clamp<Index>(worthwhile, 1, most);
    const Index size = std::max<Index>(1, (items + count - 1) / count);
    return {items, (size + unit - 1) / unit * unit};
  }
  Index count() const { return (items + size - 1) / size; }
};

struct Chunk {
  Index number, begin, end;
};

// Each thread builds its state once, by `make(arena)`, then calls `run(state, chunk)` on chunks as
// they come free. `run` returns its first failure; the first of all is returned.
template <class Make, class Run>
Failure for_each_chunk(Chunks chunks, int threads, std::size_t bytes, Make make, Run run) {
  const Index count = chunks.count();
  threads = static_cast<int>(std::clamp<Index>(count, 1, threads));
  const Scratch scratch(bytes * threads);
  std::vector<Failure> failures(threads);
  std::atomic<Index> next_chunk{0};
  std::atomic<int> next_thread{0};
  const auto work = [&]() __attribute__((noinline)) {
    const int thread = next_thread++;
    Arena arena(scratch.data() + bytes * thread);
    auto state = make(arena);
    for (Index number = next_chunk++; number < count; number = next_chunk++) {
      const Index begin = number * chunks.size;
      const Failure failure =
          run(state, Chunk{number, begin, std::min(begin + chunks.size, chunks.items)});
      if (failure.outcome.failed()) {
        failures[thread] = failure;
        next_chunk = count;  // every earlier chunk is already taken
      }
    }
  };
  // One thread never enters the OpenMP runtime, which does not survive a fork.
  if (threads == 1) {
    work();
  } else {
#pragma omp parallel num_threads(threads)
    work();
  }
  return *std::min_element(failures.begin(), failures.end(),
                           [](const Failure& a, const Failure& b) { return a.point < b.point; });
}

// The same for work that needs no state. Running out of memory is rethrown on the calling thread.
template <class Run>
void share(Chunks chunks, int threads, Run run) {
  if (chunks.count() == 1) return run(Chunk{0, 0, chunks.items});
  const Failure failure = for_each_chunk(
      chunks, threads, 0, [](Arena& /*arena*/) { return 0; },
      [&](int /*state*/, Chunk chunk) -> Failure {
        try {
          run(chunk);
        } catch (const std::bad_alloc&) {
          return {{Fault::no_convergence, 0}, chunk.begin};
        }
        return {};
      });
  if (failure.outcome.failed()) throw std::bad_alloc();
}

}  // namespace drpinn

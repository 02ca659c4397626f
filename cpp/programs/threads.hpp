// Shares programmes among threads. Their costs differ, so each thread takes the next as it can.
#pragma once

#include "cpu/drivers/parallel.hpp"
#include "programs/program.hpp"

namespace drpinn {

// Each thread calls `work(next)` once, where `next()` gives an item's number, or -1 at the end. It
// returns its first trouble, and the first of all is returned. `cost` is in nanoseconds an item.
template <class Work>
programs::Trouble for_each_item(std::size_t items, int threads, double cost, Work work) {
  const auto count = static_cast<Index>(items);
  if (count == 0) return {};
  const bool is_worthwhile = static_cast<double>(count) * cost > 2 * kParallelCost;
  const int workers = is_worthwhile ? static_cast<int>(smaller<Index>(threads, count)) : 1;
  std::vector<programs::Trouble> troubles(workers);
  std::atomic<Index> taken{0};
  std::atomic<bool> exhausted{false};
  on_threads(workers, threads, [&](int thread) DR_OUTLINED {
    try {
      troubles[thread] = work([&] {
        const Index number = taken++;
        return number < count ? number : -1;
      });
    } catch (const std::bad_alloc&) {
      exhausted = true;
    }
  });
  if (exhausted) throw std::bad_alloc();
  for (const programs::Trouble& trouble : troubles) troubles[0].note(trouble);
  return troubles[0];
}

}  // namespace drpinn

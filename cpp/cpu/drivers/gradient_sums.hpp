// Where points share a parameter, each chunk sums into its own copy of the gradient, and the copies
// are added in order. The chunks depend on the job alone, so the result is the same for any number
// of threads.
#pragma once

#include <array>

#include "cpu/drivers/parallel.hpp"

namespace drpinn {

class GradientSums {
 public:
  using Targets = std::array<Operand, kMaxParameters>;

  GradientSums(const BackwardJob& job, Index items, double item_cost, Index unit = 1)
      : job_(job),
        copy_size_(copy_size(job)),
        chunks_(Chunks::of(items, item_cost,
                           std::clamp<Index>(kMostNumbers / copy_size_, 1, kMostCopies), unit)),
        copies_(copy_size_ > kCacheLine ? chunks_.count() * copy_size_ : 0) {}

  Chunks chunks() const { return chunks_; }

  Targets targets(Chunk chunk) {
    Targets targets;
    Index at = chunk.number * copy_size_;
    for (int p = 0; p < kMaxParameters; ++p) {
      targets[p] = job_.gradients[p];
      if (contested_size(targets[p]) > 0) targets[p].data = &copies_[at];
      at += contested_size(targets[p]);
    }
    return targets;
  }

  void add_up() const {
    for (auto copy = copies_.begin(); copy != copies_.end(); copy += kCacheLine) {
      for (const Operand& gradient : job_.gradients) {
        const Index size = contested_size(gradient);
        for (Index i = 0; i < size; ++i) gradient.data[i] += copy[i];
        copy += size;
      }
    }
  }

 private:
  static constexpr Index kMostCopies = 64, kMostNumbers = Index{1} << 23;
  static constexpr Index kCacheLine = 8;  // keeps neighbouring copies from sharing one

  // The numbers in a gradient that several points add into; zero for any other.
  static Index contested_size(const Operand& gradient) {
    const bool contested = gradient.data && (gradient.shared() || gradient.lookup);
    return contested ? gradient.rows * gradient.width : 0;
  }

  static Index copy_size(const BackwardJob& job) {
    Index size = kCacheLine;
    for (const Operand& gradient : job.gradients) size += contested_size(gradient);
    return size;
  }

  const BackwardJob& job_;
  Index copy_size_;
  Chunks chunks_;
  std::vector<double> copies_;
};

}  // namespace drpinn

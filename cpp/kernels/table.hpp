// Vertices or inequalities, laid out by coordinate so that a scan takes a register at a time.
#pragma once

#include "kernels/lanes.hpp"

namespace drpinn {

struct Best {
  int row;
  double score;
};

template <int Width>
class Table {
 public:
  DR_FN Table(Arena& arena, int width, int rows)
      : width_{width},
        rows_(rows),
        blocks_((rows + kLanes - 1) / kLanes),
        cells_(arena.take<Register>(Index{blocks_} * width)),
        scores_(arena.take<Register>(blocks_)) {}

  DR_FN double& at(int row, int column) {
    const auto place = static_cast<unsigned>(row);
    return reinterpret_cast<double*>(cells_ + Index{place / kLanes} * width_ +
                                     column)[place % kLanes];
  }

  // Call once the rows are written. The padding repeats the last row, which wins every tie with it.
  DR_FN void pad() {
    for (int row = rows_; row < blocks_ * kLanes; ++row) {
      for (int i = 0; i < width_; ++i) at(row, i) = at(rows_ - 1, i);
    }
  }

  // The first row whose inner product with `direction` is largest. Keeps every row's score.
  DR_FN Best scan(const double* direction) {
    Register best = splat(-kInfinity);
    Register best_row{};
    Register row = lane_numbers();
    int block = 0;
    for (; Width == kDynamic && block + 8 <= blocks_; block += 8) score_blocks<8>(block, direction);
    for (; block < blocks_; ++block) score_blocks<1>(block, direction);
    for (block = 0; block < blocks_; ++block) {
      best_row = select(greater(scores_[block], best), row, best_row);
      best = larger(scores_[block], best);
      row += static_cast<double>(kLanes);
    }
    const double top = largest_lane(best);
    const double first =
        -largest_lane(select(greater(splat(top), best), splat(-kInfinity), -best_row));
    return {static_cast<int>(first), top};
  }

  DR_FN double score(int row) const { return reinterpret_cast<const double*>(scores_)[row]; }

  DR_FN int count_scores_from(double level) const {
    int count = 0;
    for (int row = 0; row < rows_; ++row) count += static_cast<int>(score(row) >= level);
    return count;
  }

 private:
  // Blocks that are taken together hide each other's latency.
  template <int Count>
  DR_FN void score_blocks(int first, const double* direction) {
    const Register* cells = cells_ + Index{first} * width_;
    Register sums[Count];
    for (Index k = 0; k < Count; ++k) sums[k] = cells[k * width_] * direction[0];
    for (int i = 1; i < width_; ++i) {
      for (Index k = 0; k < Count; ++k) sums[k] += cells[k * width_ + i] * direction[i];
    }
    for (int k = 0; k < Count; ++k) scores_[first + k] = sums[k];
  }

  Dimension<Width> width_;
  int rows_;
  int blocks_;
  Register* cells_;
  Register* scores_;
};

}  // namespace drpinn

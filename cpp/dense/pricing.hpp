// Measures all the given rows at a point. Rows that no point within the bounds could make tight are
// skipped, once the same bounds have come twice.
#pragma once

#include "dense/matrices.hpp"

namespace drpinn::dense {

class Pricing {
 public:
  Pricing(const Slots& slots, const Rows& rows)
      : value(slots.nodes),
        offset(slots.nodes),
        slots_(slots),
        rows_(rows),
        box_(2 * Index{slots.width}),
        least_(slots.nodes),
        most_(slots.nodes),
        products_(slots.rows) {}

  void forget() { repeats_ = -1; }

  // Lists the rows that matter with these limits. The fixed variables stand at theirs.
  void bind(const double* lower, const double* upper, const std::vector<int>& eliminated) {
    const int width = slots_.width;
    const bool is_same = repeats_ >= 0 && std::equal(lower, lower + width, &box_[0]) &&
                         std::equal(upper, upper + width, &box_[width]);
    repeats_ = is_same ? smaller(repeats_ + 1, 2) : 0;
    if (repeats_ == 0) {
      copy(lower, &box_[0], width), copy(upper, &box_[width], width);
      const RowsOf fixed{rows_.of(width) + slots_.free_width, width};
      const int count = width - slots_.free_width;
      if (count == 0) fill(&offset[width], 0.0, slots_.rows);
      if (count > 0)
        picked_products(fixed, slots_.rows, lower + slots_.free_width, count, &offset[width]);
      fill(&least_[width], -kInfinity, slots_.rows), fill(&most_[width], kInfinity, slots_.rows);
    }
    if (repeats_ == 1) find_ranges(lower, upper);
    for (const int node : eliminated) least_[node] = kInfinity, most_[node] = -kInfinity;
    live.resize(slots_.rows + 1);
    int count = 0;
    for (int node = width; node < slots_.nodes; ++node) {
      live[count] = node;
      value[node] = NAN;
      count += static_cast<int>(!(most_[node] <= upper[node])) |
               static_cast<int>(!(least_[node] >= lower[node]));
    }
    live.resize(count);
  }

  void measure(const double* y) {
    const auto count = static_cast<int>(live.size());
    picked_products(rows_.picked(live.data()), count, y, slots_.free_width, products_.data());
    for (int k = 0; k < count; ++k) value[live[k]] = products_[k] + offset[live[k]];
    copy(y, value.data(), slots_.width);
  }

  Index bytes() const { return 6 * bytes_of(value); }

  std::vector<int> live;
  Buffer<double> value;   // of each variable and live row, and NaN for the others
  Buffer<double> offset;  // what the fixed variables add to each row

 private:
  // By interval arithmetic, with a margin for its rounding and for the tolerance of the bounds.
  void find_ranges(const double* lower, const double* upper) {
    const int width = slots_.free_width;
    for (int node = slots_.width; node < slots_.springs; ++node) {
      const double* row = rows_.of(node);
      Register least{}, most{}, terms{};
      for (int j = 0; j < width; j += kLanes) {
        const Register entry = load(row + j);
        const auto counts = greater(magnitude(entry), Register{});
        const Register one = select(counts, entry * load(lower + j), Register{});
        const Register other = select(counts, entry * load(upper + j), Register{});
        least += smaller(one, other), most += larger(one, other);
        terms += larger(magnitude(one), magnitude(other));
      }
      const double margin = 1e-9 * (sum_of_lanes(terms) + fabs(offset[node])) + DBL_MIN;
      least_[node] = offset[node] + sum_of_lanes(least) - margin;
      most_[node] = offset[node] + sum_of_lanes(most) + margin;
    }
  }

  const Slots& slots_;
  const Rows& rows_;
  Buffer<double> box_, least_, most_, products_;
  int repeats_ = -1;  // how often these bounds have come again
};

}  // namespace drpinn::dense

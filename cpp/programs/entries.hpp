// Walks the rows of a given matrix, whatever its form, and skips what is zero for every point.
#pragma once

#include <numeric>

#include "cpu/drivers/recent.hpp"
#include "programs/program.hpp"

namespace drpinn::programs {

// Of a dense matrix that differs by point: which entries are ever other than zero. It is empty if
// so many are that the rest are not worth skipping.
using Occupancy = std::vector<std::uint8_t>;
Occupancy occupancy_of(const Matrix& matrix, int threads);

class Entries {
 public:
  Entries(const Matrix& matrix, int dim, Occupancy occupancy)
      : dim_(dim), occupancy_(std::move(occupancy)) {
    if (matrix.form != Form::sparse) return;
    const Index count = matrix.values.width;
    start_.assign(matrix.height + 1, 0);
    for (Index e = 0; e < count; ++e) ++start_[matrix.rows[e] + 1];
    std::partial_sum(start_.begin(), start_.end(), start_.begin());
    std::vector<int> next(start_.begin(), start_.end() - 1);
    order_.resize(count);
    for (int e = 0; e < count; ++e) order_[next[matrix.rows[e]]++] = e;
    const auto by_column = [&](int a, int b) { return matrix.columns[a] < matrix.columns[b]; };
    for (int row = 0; row < matrix.height; ++row) {
      const auto first = order_.begin() + start_[row], last = order_.begin() + start_[row + 1];
      if (!std::is_sorted(first, last, by_column)) std::stable_sort(first, last, by_column);
    }
  }

  // Calls visit(column, offset among the values), by rising column. A column may come again, and
  // the identity has no values.
  template <class Visit>
  void of_row(const Matrix& matrix, int row, Visit visit) const {
    const Index first = Index{row} * dim_;
    if (matrix.form == Form::identity) {
      visit(row, Index{0});
    } else if (matrix.form == Form::sparse) {
      for (int k = start_[row]; k < start_[row + 1]; ++k) {
        visit(static_cast<int>(matrix.columns[order_[k]]), Index{order_[k]});
      }
    } else if (matrix.form == Form::dense && matrix.values.shared()) {
      matrix.values.at(0).typed([&](const auto* values) {
        for (int j = 0; j < dim_; ++j) {
          if (values[first + j] != 0) visit(j, first + j);
        }
      });
    } else if (matrix.form == Form::dense) {
      for (int j = 0; j < dim_; ++j) {
        if (occupancy_.empty() || occupancy_[first + j] != 0) visit(j, first + j);
      }
    }
  }

  int count(const Matrix& matrix, int row) const {
    int count = 0;
    of_row(matrix, row, [&](int /*column*/, Index /*offset*/) { ++count; });
    return count;
  }

  // The row times `y`.
  double times(const Matrix& matrix, Index point, int row, const double* y) const {
    const Numbers values = values_of(matrix, point);
    double sum = 0;
    if (matrix.form == Form::dense && occupancy_.empty()) {
      values.typed([&](const auto* all) {
        const auto* entries = all + Index{row} * dim_;
        double wide = 0;
        DR_SUM(wide)
        for (int j = 0; j < dim_; ++j) wide += entries[j] * y[j];
        sum = wide;
      });
    } else {
      of_row(matrix, row, [&](int column, Index offset) { sum += values[offset] * y[column]; });
    }
    return sum;
  }

  void write_row(const Matrix& matrix, Index point, int row, double* out) const {
    const Numbers values = values_of(matrix, point);
    if (matrix.form == Form::dense) {
      return values.typed(
          [&](const auto* all) { std::copy_n(all + Index{row} * dim_, dim_, out); });
    }
    fill(out, 0.0, dim_);
    of_row(matrix, row, [&](int column, Index offset) { out[column] += values[offset]; });
  }

  static Numbers values_of(const Matrix& matrix, Index point) {
    static constexpr double kOne = 1;
    return matrix.values.at(point, kOne);
  }

  Index bytes() const { return bytes_of(occupancy_, start_, order_); }

 private:
  int dim_;
  Occupancy occupancy_;
  std::vector<int> start_, order_;
};

}  // namespace drpinn::programs

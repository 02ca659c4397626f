// A small table from which each lane of a bundle takes a row of its own.
#pragma once

#include <vector>

#include "cpu/bundle.hpp"

namespace drpinn {

class LaneTable {
 public:
  LaneTable(int rows, int width)
      : stride_((rows + kPage - 1) / kPage * kPage), columns_(Index{stride_} * width) {}

  double& at(int row, int column) { return columns_[Index{column} * stride_ + row]; }

  // `width` is the table's own, given again so that it can be a constant.
  DR_FN void pick(const Bundle& rows, int width, Bundle* out) const {
#ifdef __AVX512F__
    if (stride_ <= kMostPermuted) return permute(rows, width, out);
#endif
    for (int lane = 0; lane < kBundle; ++lane) {
      const double* row = columns_.data() + static_cast<int>(rows[lane]);
      for (int i = 0; i < width; ++i) out[i][lane] = row[Index{i} * stride_];
    }
  }

 private:
  static constexpr int kPage = 16;  // the rows that one AVX-512 permutation chooses among

#ifdef __AVX512F__
  static constexpr int kMostPermuted = 6 * kPage;

  DR_FN void permute(const Bundle& rows, int width, Bundle* out) const {
    for (int first = 0; first < stride_; first += kPage) {
      for (int r = 0; r < kRegisters; ++r) {
        const __m512i row = _mm512_cvttpd_epi64(rows.part[r]);
        const RegisterMask reached = greater(rows.part[r], splat(first - 0.5));
        for (int i = 0; i < width; ++i) {
          const double* page = columns_.data() + Index{i} * stride_ + first;
          const Register found =
              _mm512_permutex2var_pd(_mm512_loadu_pd(page), row, _mm512_loadu_pd(page + kLanes));
          out[i].part[r] = first == 0 ? found : select(reached, found, out[i].part[r]);
        }
      }
    }
  }
#endif

  int stride_;
  std::vector<double> columns_;
};

}  // namespace drpinn

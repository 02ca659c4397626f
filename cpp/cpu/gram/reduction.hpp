// What the points of an intersection with shared matrices can share: a basis of the equalities, the
// other normals within their null space, and the Gram matrix of those.
#pragma once

#include <memory>
#include <vector>

#include "cpu/drivers/parallel.hpp"
#include "kernels/lanes.hpp"
#include "kernels/working_set.hpp"

namespace drpinn {

class Reduction {
 public:
  // Null if it does not suit the job, or if a matrix is invalid. The last few are kept, and one is
  // used again only for matrices with the very same bytes.
  static std::shared_ptr<const Reduction> of(const Job& job);

  Reduction(Shape s, Parameters set);

  // Columns are the constraints other than the equalities.
  int constraint(int column) const {
    return column + (column < shape.count ? 0 : shape.equalities);
  }
  int column(int constraint) const {
    return constraint - (constraint < shape.count ? 0 : shape.equalities);
  }
  const double* gram_row(int column) const { return gram.data() + Index{column} * stride; }
  // The coordinates in the equalities' basis of the points at which those have these `limits`.
  void to_basis(const double* limits, double* coordinates) const;
  bool matches(Shape s, Parameters set) const;
  Index bytes() const;

  const Shape shape;
  const int columns;
  const int stride;  // columns, up to whole registers

 private:
  void factor_equalities();
  void reduce_normals();
  bool has_thin_wedge() const;

  const Scratch memory_;
  Arena arena_;
  std::vector<double> given_[kBlocks + 2];  // the matrices, the metric and the roundings

 public:
  Normals<kDynamic> normals;
  WorkingSet<kDynamic> equalities;
  bool is_sound = false;
  double least_row_sum = kInfinity;  // the least 1-norm of an equality's unit normal
  bool are_rows_full = true;         // no equality has an entry that is tiny beside its length
  std::vector<int> dependents;       // equalities that are not held
  std::vector<double> combinations;  // each of them, in terms of those held
  std::vector<double> inverse;  // of the equalities' triangular factor, if that is well conditioned
  std::vector<double> reduced;  // (columns, dim)
  std::vector<double> gram;     // (columns, stride)
  std::vector<double> diagonal;  // (stride)
};

}  // namespace drpinn

// Guesses the face of a shared polytope on which a point lands, in float32 and on the vertices'
// Gram matrix, so that a step does not grow with the dimension. Wolfe's method starts from the
// guess, in float64, and so a bad one costs time alone.
#pragma once

#include <memory>
#include <vector>

#include "kernels/job.hpp"

#if DR_VECTORS
#include "cpu/simd/singles.hpp"

namespace drpinn {

class Guide {
 public:
  // Null if it would not pay, or if the vertices are invalid or extreme.
  static std::unique_ptr<const Guide> of(const Job& job);

  Guide(const double* vertices, Shape shape);

 private:
  friend class Guesser;

  int dim_, count_;
  int blocks_;  // registers that hold a number for each vertex
  std::vector<double> origin_;
  double scale_ = 0;               // to a hull within the unit ball
  std::vector<Singles> columns_;   // (dim, blocks)
  std::vector<Singles> gram_;      // (count + 1, blocks), plus one; the last row is zero
  std::vector<Singles> halves_;    // of the vertices' squares
  std::vector<Singles> absences_;  // zero for a vertex, and far below for the padding
};

// One thread's use of a guide.
class Guesser {
 public:
  static constexpr int kMostSteps = 64;

  Guesser(const Guide& guide, Arena& arena);

  // Lists from 1 to `kMostSteps` vertices, and returns how many.
  int guess(const double* x, int* face);

 private:
  int start(const double* x, float& tolerance);
  int pivot(int step, int column, float least);

  const Guide& guide_;
  int steps_, stride_;
  float* point_;
  Singles *scores_, *units_, *rows_;
  float inverse_pivots_[kMostSteps] = {};
  float total_ = 0, unit_total_ = 0;
};

}  // namespace drpinn
#endif

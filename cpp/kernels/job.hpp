// A batch of points and their sets, as the bindings hand it to a backend.
#pragma once

#include <functional>

#include "kernels/kinds.hpp"

namespace drpinn {

// Rows of float32 or float64, read and written as double.
struct Reals {
  void* data = nullptr;
  bool single = false;

  DR_FN void load(Index row, int width, double* __restrict out) const {
    if (single) {
      for (int i = 0; i < width; ++i) out[i] = static_cast<const float*>(data)[row * width + i];
    } else {
      for (int i = 0; i < width; ++i) out[i] = static_cast<const double*>(data)[row * width + i];
    }
  }

  DR_FN void store(Index row, int width, const double* __restrict values) const {
    if (single) {
      for (int i = 0; i < width; ++i) {
        static_cast<float*>(data)[row * width + i] = static_cast<float>(values[i]);
      }
    } else {
      for (int i = 0; i < width; ++i) static_cast<double*>(data)[row * width + i] = values[i];
    }
  }
};

// A parameter or its gradient: one row for all points, one for each, or a row looked up by point.
struct Operand {
  double* data = nullptr;  // floats, where `Shape::narrow` says so
  Index rows = 0;
  Index width = 0;
  const Index* lookup = nullptr;

  DR_FN bool shared() const { return rows <= 1; }
  DR_FN Index start(Index point) const {
    return shared() ? 0 : (lookup ? lookup[point] : point) * width;
  }
  DR_FN double* row(Index point) const { return data + start(point); }
};

struct Job {
  Kind kind{};
  Shape shape{};
  Index points = 0;
  Reals x;
  Operand parameters[kMaxParameters];
  unsigned own = 0;       // a bit for each parameter that has batch axes
  bool distance = false;  // the squared distance rather than the projection
  Reals vector;           // the projection, or x minus it for the distance
  int* face = nullptr;
  double* dual = nullptr;
  // A backward job that names one solves it instead, from `upstream` into `x_gradient`.
  System system = System::none;
};

struct ForwardJob : Job {
  Reals squared;
  bool save = false;  // fill `face` and `dual`
};

struct BackwardJob : Job {
  Reals upstream;
  bool replay = false;  // nothing was saved but `vector`, so the search is done again
  Reals x_gradient;
  Operand gradients[kMaxParameters];  // zero on entry

  DR_FN bool wants_parameters() const {
    bool wants = false;
    for (const Operand& gradient : gradients) wants = wants || gradient.data;
    return wants;
  }
  // The distance's gradient in the points alone, which needs no face or multiplier.
  DR_FN bool points_only() const { return distance && x_gradient.data && !wants_parameters(); }
};

struct Placement {
  int threads = 1;  // on a CPU; the rest is for a GPU
  int device = 0;
  std::uintptr_t stream = 0;
  std::function<void*(std::size_t)> allocate =
      nullptr;  // bytes that last until the job's kernels end
};

// The first point of the batch that failed, and why.
struct Failure {
  Outcome outcome;
  Index point = INT64_MAX;
};

// Each backend, cpu/ and cuda/, defines these two.
Failure run_forward(const ForwardJob& job, const Placement& placement);
void run_backward(const BackwardJob& job, const Placement& placement);

}  // namespace drpinn

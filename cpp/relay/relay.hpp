// The splitting scheme for u_t - Laplace(u) in -strength Sign(u), and its discrete adjoint.
#pragma once

#include "kernels/common.hpp"

namespace drpinn {

struct RelayGrid {
  Index rows, columns;
  double row_spacing, column_spacing, dt;
};

template <class T>
struct RelayRun {
  RelayGrid grid;
  Index fields;       // in the batch
  Index frames;       // kept for each field, the initial one among them
  Index every;        // steps between frames
  const T* strength;  // one for each field
  T* history;         // (fields, frames, rows, columns)
  int threads;
};

// Fills in the history from its first frames.
template <class T>
void relay_forward(const RelayRun<T>& run);

// `upstream` is shaped like the history.
template <class T>
void relay_backward(const RelayRun<T>& run, const T* upstream, T* initial_gradient,
                    T* strength_gradient);

}  // namespace drpinn

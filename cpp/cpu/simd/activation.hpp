// tanh on stacked derivative channels: the value, the space derivatives, then the heat operator.
// ops/activation.py states the rules.
#pragma once

#include "kernels/common.hpp"

namespace drpinn {

template <class T>
struct Channels {
  int count;
  Index size;      // numbers in one channel
  const T* inner;  // before the tanh
  T* outer;        // after it; the first channel is given
  int threads;
};

template <class T>
void tanh_forward(const Channels<T>& channels);

// Turns the gradient in `outer` into the gradient in `inner`, in place.
template <class T>
void tanh_backward(const Channels<T>& channels, T* gradient);

}  // namespace drpinn

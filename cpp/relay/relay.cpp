#include "relay/relay.hpp"

#include "kernels/vectors.hpp"
#include "relay/diffusion.hpp"

namespace drpinn {
namespace {

// Soft thresholding. False if nothing is left.
template <class T>
bool shrink(T* u, Index size, T threshold) {
  for (Index i = 0; i < size; ++i) {
    const T value = u[i];
    const T low = value < threshold ? value : threshold;
    u[i] = value - (low > -threshold ? low : -threshold);
  }
  return std::any_of(u, u + size, [](T value) { return value != 0; });
}

// One field of the batch on its way through time.
template <class T>
class Flow {
 public:
  Flow(const RelayRun<T>& run, const Diffusion<T>& diffusion, Index field, int threads)
      : run_(run),
        diffusion_(diffusion),
        work_(diffusion.work()),
        size_(run.grid.rows * run.grid.columns),
        history_(run.history + field * run.frames * size_),
        threshold_(static_cast<T>(run.strength[field] * run.grid.dt)),
        threads_(threads) {}

  void forward() {
    bool alive = true;
    for (Index k = 1; k < run_.frames; ++k) {
      std::copy_n(frame(k - 1), size_, frame(k));
      for (Index n = 0; alive && n < run_.every; ++n) alive = step(frame(k));
    }
  }

  // The frames are the checkpoints. The steps between two of them are replayed for their signs,
  // which is all that the adjoint of a step needs.
  double backward(const T* upstream, T* adjoint) {
    std::vector<T> replayed(size_);
    std::vector<std::int8_t> signs;
    double strength_gradient = 0;
    std::copy_n(upstream + (run_.frames - 1) * size_, size_, adjoint);
    for (Index k = run_.frames - 1; k > 0; --k) {
      signs.clear();
      std::copy_n(frame(k - 1), size_, replayed.data());
      Index alive = 0;
      for (; alive + 1 < run_.every && (step(replayed.data()) || threshold_ == 0); ++alive) {
        append_signs(replayed.data(), signs);
      }
      append_signs(frame(k), signs);  // all zero if the replay went extinct
      for (Index n = alive; n >= 0; --n) {
        strength_gradient -= run_.grid.dt * step_back(adjoint, signs.data() + n * size_);
      }
      const T* direct = upstream + (k - 1) * size_;
      for (Index i = 0; i < size_; ++i) adjoint[i] += direct[i];
    }
    if (run_.frames > 1 && std::isnan(frame(run_.frames - 1)[0])) {
      std::fill_n(adjoint, size_, NAN);
      return NAN;
    }
    return strength_gradient;
  }

 private:
  T* frame(Index k) const { return history_ + k * size_; }

  // Diffuses, then shrinks toward zero. False once nothing is left.
  bool step(T* u) {
    std::atomic<bool> alive{false};
    diffusion_.solve(u, work_, threads_, [&](Index begin, Index end) {
      if (shrink(u + begin, end - begin, threshold_)) alive = true;
    });
    return alive;
  }

  void append_signs(const T* u, std::vector<std::int8_t>& signs) const {
    signs.resize(signs.size() + size_);
    std::int8_t* __restrict out = signs.data() + signs.size() - size_;
    for (Index i = 0; i < size_; ++i) out[i] = static_cast<std::int8_t>((u[i] > 0) - (u[i] < 0));
  }

  // Returns the adjoint's product with the signs. The diffusion solve is its own transpose.
  double step_back(T* adjoint, const std::int8_t* signs) {
    const bool shrinks = threshold_ > 0;  // otherwise an exact zero passes its gradient on
    double product = 0;
    double left = 0;
    DR_SUM(product, left)
    for (Index i = 0; i < size_; ++i) {
      adjoint[i] = shrinks && signs[i] == 0 ? 0 : adjoint[i];
      product += adjoint[i] * signs[i];
      left += std::abs(adjoint[i]);
    }
    if (left != 0)
      diffusion_.solve(adjoint, work_, threads_, [](Index /*begin*/, Index /*end*/) {});
    return product;
  }

  const RelayRun<T>& run_;
  const Diffusion<T>& diffusion_;
  typename Diffusion<T>::Work work_;
  Index size_;
  T* history_;
  T threshold_;
  int threads_;
};

// Threads take whole fields when there are enough of them, and share each solve otherwise.
template <class T, class Task>
void for_each_flow(const RelayRun<T>& run, Task task) {
  const Diffusion<T> diffusion(run.grid);
  const bool by_field = run.fields >= run.threads;
  const double cost = 1 + diffusion.cost() * static_cast<double>((run.frames - 1) * run.every);
  share(Chunks::of(run.fields, cost), by_field ? run.threads : 1, [&](Chunk chunk) {
    for (Index field = chunk.begin; field < chunk.end; ++field) {
      Flow<T> flow(run, diffusion, field, by_field ? 1 : run.threads);
      task(flow, field);
    }
  });
}

}  // namespace

template <class T>
void relay_forward(const RelayRun<T>& run) {
  for_each_flow(run, [](Flow<T>& flow, Index /*field*/) { flow.forward(); });
}

template <class T>
void relay_backward(const RelayRun<T>& run, const T* upstream, T* initial_gradient,
                    T* strength_gradient) {
  const Index size = run.grid.rows * run.grid.columns;
  for_each_flow(run, [&](Flow<T>& flow, Index field) {
    strength_gradient[field] = static_cast<T>(
        flow.backward(upstream + field * run.frames * size, initial_gradient + field * size));
  });
}

template void relay_forward(const RelayRun<float>&);
template void relay_forward(const RelayRun<double>&);
template void relay_backward(const RelayRun<float>&, const float*, float*, float*);
template void relay_backward(const RelayRun<double>&, const double*, double*, double*);

}  // namespace drpinn

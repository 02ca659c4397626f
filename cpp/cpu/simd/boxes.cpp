// Boxes, as one flat stream of the points' own type, in which a clamp is exact.
#include "cpu/drivers/gradient_sums.hpp"
#include "cpu/simd/shortcuts.hpp"
#include "cpu/simd/sweep.hpp"

namespace drpinn {
namespace {

constexpr int kBlock = 1024;  // numbers that are handled, and vouched for, together

// Its bits are all zero for a finite number, so that many can be joined by the cheap `|`.
template <class T>
DR_FN auto flaw_of(T value) {
  const T zero = value - value;  // NOLINT(misc-redundant-expression)
  std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t> bits = 0;
  memcpy(&bits, &zero, sizeof bits);
  return bits;
}

// The same bound for every coordinate, which then needs no memory.
template <class T>
struct Uniform {
  T value;
  DR_FN T operator[](Index /*i*/) const { return value; }
};

template <class T>
struct Bounds {
  Parameter<T> lower, upper;
  bool are_shared, are_uniform;

  explicit Bounds(const Job& job)
      : lower(job.parameters[0]),
        upper(job.parameters[1]),
        are_shared(lower.shared() && upper.shared()),
        are_uniform(are_shared && repeats(lower, job.shape.dim) && repeats(upper, job.shape.dim)) {}

  static bool repeats(const Parameter<T>& bound, int dim) {
    return memcmp(bound.row(0), bound.row(0) + 1, (dim - 1) * sizeof(T)) == 0;
  }
};

// Cuts chunks into blocks of whole rows, and lays their bounds out like the points.
template <class T>
class Blocks {
 public:
  Blocks(const Job& job, const Bounds<T>& bounds, Arena& arena)
      : job_(job), bounds_(bounds), dim_(job.shape.dim), rows_(larger(1, kBlock / dim_)) {
    for (T*& tile : tiles_) tile = arena.take<T>(kBlock);
  }

  // Calls `run(begin, end, lower, upper)`, and leaves the blocks for which it returns false.
  template <class Run>
  void visit(Chunk chunk, Leftovers& left, Run run) {
    for (Index begin = chunk.begin; begin < chunk.end; begin += rows_) {
      const Index end = smaller(begin + rows_, chunk.end);
      const bool is_done = bounds_.are_uniform
                               ? run(begin, end, Uniform<T>{*bounds_.lower.row(0)},
                                     Uniform<T>{*bounds_.upper.row(0)})
                               : run(begin, end, flat(0, begin, end), flat(1, begin, end));
      if (!is_done) left.add_all(begin, end);
    }
  }

 private:
  const T* flat(int p, Index begin, Index end) {
    const Parameter<T>& bound = p == 0 ? bounds_.lower : bounds_.upper;
    if (rows_ == 1 || (!bound.shared() && !job_.parameters[p].lookup)) return bound.row(begin);
    for (Index k = bound.shared() ? filled_[p] : 0; k < end - begin; ++k) {
      std::copy_n(bound.row(begin + k), dim_, tiles_[p] + k * dim_);
    }
    filled_[p] = larger(filled_[p], end - begin);
    return tiles_[p];
  }

  const Job& job_;
  const Bounds<T>& bounds_;
  const int dim_;
  const Index rows_;
  T* tiles_[2];
  Index filled_[2] = {};
};

template <class T, class Bound>
bool hold_points(Bound lower, Bound upper, Index size) {
  int bad = 0;
  for (Index i = 0; i < size; ++i) {
    const T low = lower[i];
    const T high = upper[i];
    bad |= static_cast<int>(!(low <= high)) | static_cast<int>(low == INFINITY) |
           static_cast<int>(high == -INFINITY);
  }
  return bad == 0;
}

template <class T, class Bound>
bool clamp(const T* __restrict x, Bound lower, Bound upper, Index size, T* __restrict y) {
  decltype(flaw_of(T{})) flaws = 0;
  DR_UNROLL(4)
  for (Index i = 0; i < size; ++i) {
    flaws |= flaw_of(x[i]);
    y[i] = smaller<T>(larger<T>(x[i], lower[i]), upper[i]);
  }
  return flaws == 0;
}

template <class T, class Bound>
bool pass_free(const T* __restrict x, Bound lower, Bound upper, const T* __restrict g, Index size,
               T* __restrict gx) {
  decltype(flaw_of(T{})) flaws = 0;
  DR_UNROLL(2)
  for (Index i = 0; i < size; ++i) {
    const T low = lower[i];
    const T high = upper[i];
    const T passed = g[i];
    flaws |= flaw_of(x[i]);
    gx[i] = ((x[i] > high) | (x[i] < low) | (low == high)) ? 0 : passed;
  }
  return flaws == 0;
}

// What `pass_free` holds back of one row goes to the bound that holds it.
template <bool Upper, class T>
DR_FN void credit_bound(const T* __restrict x, const T* __restrict lower, const T* __restrict upper,
                        const T* __restrict g, int dim, double* __restrict gradient) {
  for (int i = 0; i < dim; ++i) {
    const bool above = x[i] > upper[i];
    const bool below = (x[i] < lower[i]) | (lower[i] == upper[i]);
    const bool held = Upper ? above : below > above;
    const T passed = g[i];
    gradient[i] += held ? passed : 0;
  }
}

template <class T>
void project(const ForwardJob& job, const Bounds<T>& bounds, int threads, Leftovers& left) {
  const int dim = job.shape.dim;
  const auto run = [&](Index begin, Index end, auto lower, auto upper) {
    const Index size = (end - begin) * dim;
    return (bounds.are_shared || hold_points<T>(lower, upper, size)) &&
           clamp(static_cast<const T*>(job.x.data) + begin * dim, lower, upper, size,
                 static_cast<T*>(job.vector.data) + begin * dim);
  };
  share_with<Blocks<T>>(
      Chunks::of(job.points, 0.025 * sizeof(T) * dim), threads,
      [&](Blocks<T>& blocks, Chunk chunk) { blocks.visit(chunk, left, run); }, job, bounds);
}

template <class T>
void measure(const ForwardJob& job, const Bounds<T>& bounds, int threads, Leftovers& left) {
  const int dim = job.shape.dim;
  for_all_groups(job, 2 + 0.3 * dim, threads, [&](Group group) DR_INLINED {
    const auto x = group.rows<T>(job.x, dim);
    const auto residual = job.vector.data ? group.rows<T>(job.vector, dim) : x;
    const auto lower = bounds.lower.rows(group);
    const auto upper = bounds.upper.rows(group);
    const auto [squared] = sweep<1>(group, 0, dim, [&](auto at, Register* sums) DR_INLINED {
      const Register gap = at(x) - smaller(larger(at(x), at(lower)), at(upper));
      if (job.vector.data) at.put(residual, gap);
      sums[0] += gap * gap;
    });
    group.set_numbers<T>(job.squared, squared);
    unsigned doubtful = bits_of(unless(is_finite(squared)));
    for (int lane = 0; !bounds.are_shared && lane < group.count; ++lane) {
      if (!hold_points<T>(lower.row[lane], upper.row[lane], dim)) doubtful |= 1U << lane;
    }
    left.add(group.first, group.count, doubtful);
  });
}

template <class T>
void pull_back(const BackwardJob& job, int threads, Leftovers& left) {
  const Bounds<T> bounds(job);
  const int dim = job.shape.dim;
  const auto* x = static_cast<const T*>(job.x.data);
  const auto* g = static_cast<const T*>(job.upstream.data);
  auto* gx = static_cast<T*>(job.x_gradient.data);
  GradientSums sums(job, job.points, (job.wants_parameters() ? 0.15 : 0.04) * sizeof(T) * dim);
  const auto run_chunk = [&](Blocks<T>& blocks, Chunk chunk) {
    const auto targets = sums.targets(chunk);
    blocks.visit(chunk, left, [&](Index begin, Index end, auto lower, auto upper) {
      const Index at = begin * dim;
      if (!pass_free(x + at, lower, upper, g + at, (end - begin) * dim, gx + at)) return false;
      for (Index k = begin; (targets[0].data || targets[1].data) && k < end; ++k) {
        const T* low = bounds.lower.row(k);
        const T* high = bounds.upper.row(k);
        if (targets[0].data)
          credit_bound<false>(x + k * dim, low, high, g + k * dim, dim, targets[0].row(k));
        if (targets[1].data)
          credit_bound<true>(x + k * dim, low, high, g + k * dim, dim, targets[1].row(k));
      }
      return true;
    });
  };
  share_with<Blocks<T>>(sums.chunks(), threads, run_chunk, job, bounds);
  sums.add_up();
}

}  // namespace

bool project_onto_boxes(const ForwardJob& job, int threads, Leftovers& left) {
  return with_precision(job, [&](auto number) {
    using T = decltype(number);
    const Bounds<T> bounds(job);
    const bool is_valid = !bounds.are_shared ||
                          hold_points<T>(bounds.lower.row(0), bounds.upper.row(0), job.shape.dim);
    if (is_valid && job.distance) measure(job, bounds, threads, left);
    if (is_valid && !job.distance) project(job, bounds, threads, left);
    return is_valid;
  });
}

bool pull_back_boxes(const BackwardJob& job, int threads, Leftovers& left) {
  if (job.distance || !job.x_gradient.data) return false;
  with_precision(job, [&](auto number) { pull_back<decltype(number)>(job, threads, left); });
  return true;
}

}  // namespace drpinn

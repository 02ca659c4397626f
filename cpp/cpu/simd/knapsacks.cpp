// One row a, with or without bounds, for a group of points at once: a half-space, a budget or a
// capped simplex. The answer is clip(x - τ a), as in kernels/knapsack.hpp. No face is listed, so it
// serves gradients in the points alone, which are read off the answer.
#include "cpu/simd/shortcuts.hpp"
#include "cpu/simd/sweep.hpp"
#include "kernels/parts.hpp"

namespace drpinn {
namespace {

bool suits(const Job& job) {
  const Shape s = job.shape;
  return given_rows(s) == 1 && s.second_count + s.second_equalities == 0 && !s.metric && !s.round;
}

bool repeats(const Operand& operand) {
  const std::size_t bytes = (operand.width - 1) * sizeof(double);
  return operand.shared() && memcmp(operand.data, operand.data + 1, bytes) == 0;
}

// A parameter with the same number for every point and coordinate, which needs no memory.
struct Uniform {
  Register value;
  DR_FN Uniform(const Operand& operand, Group /*group*/) : value(splat(operand.data[0])) {}
  template <class At>
  DR_FN Register operator()(At /*at*/) const {
    return value;
  }
};

struct Varying {
  LaneRows<double> rows;
  DR_FN Varying(const Operand& operand, Group group) : rows(group.rows(operand)) {}
  template <class At>
  DR_FN Register operator()(At at) const {
    return at(rows);
  }
};

struct Shared {
  const double* row;
  DR_FN Shared(const Operand& operand, Group /*group*/) : row(operand.data) {}
  template <class At>
  DR_FN Register operator()(At at) const {
    return at(row);
  }
};

template <int Sign>
struct Absent {
  DR_FN Absent(const Operand& /*operand*/, Group /*group*/) {}
  template <class At>
  DR_FN Register operator()(At /*at*/) const {
    return splat(Sign * kInfinity);
  }
};

template <class T, class Row, class Lower, class Upper>
class Knapsacks {
 public:
  DR_FN Knapsacks(const Job& job, Group group)
      : group_(group),
        dim_(job.shape.dim),
        is_equality_(job.shape.equalities == 1),
        x_(group.rows<T>(job.x, dim_)),
        a_(job.parameters[is_equality_ ? part::E : part::G], group),
        lower_(job.parameters[part::lower], group),
        upper_(job.parameters[part::upper], group),
        limit_(group.rows(job.parameters[is_equality_ ? part::e : part::h]).column(0)),
        precision_((8 + sqrt(static_cast<double>(dim_))) * kEpsilon) {}

  // Both return the lanes that they vouch for.
  DR_FN RegisterMask project(const ForwardJob& job) const {
    const auto [product, square] = sweep<2>(group_, 0, dim_, [&](auto at, Register* s) DR_INLINED {
      s[0] += a_(at) * at(x_);
      s[1] += a_(at) * a_(at);
    });
    RegisterMask is_sound = both(is_finite(product + limit_), is_between(1e-100, square, 1e100));
    Register tau = (product - limit_) / square;
    RegisterMask is_tight = is_sound;
    if (!is_equality_)
      is_tight = both(is_sound, greater(kBounded ? level_at_rest()[0] : product, limit_));
    tau = select(is_tight, tau, Register{});
    if constexpr (kBounded) tau = search(tau, square, is_tight);

    const auto out = job.vector.data ? group_.rows<T>(job.vector, dim_) : x_;
    const bool is_projection = !job.distance;
    const auto answer = [&](auto at) DR_INLINED { return clip(at, at(x_) - at.own(tau) * a_(at)); };
    if constexpr (!kBounded && std::is_same_v<T, float>) {
      // Where the step is under a thousand sizes of the answer, float32 cannot see its rounding.
      const Register some = answer(Across{0});
      const Register least_square =
          some * some + limit_ * limit_ * select(is_tight, 1 / square, Register{});
      if (is_projection && !any(greater(tau * tau * square, 1e6 * least_square))) {
        sweep<0>(group_, 0, dim_,
                 [&](auto at, Register* /*sums*/) DR_INLINED { at.put(out, answer(at)); });
        return is_sound;
      }
    }
    const auto [level, size] = sweep<2>(group_, 0, dim_, [&](auto at, Register* s) DR_INLINED {
      const Register y = answer(at);
      s[0] += a_(at) * y;
      s[1] += magnitude(a_(at) * y);
      if (is_projection) at.put(out, y);
    });
    if (job.distance) {
      const auto [squared] = sweep<1>(group_, 0, dim_, [&](auto at, Register* s) DR_INLINED {
        const Register gap = at(x_) - answer(at);
        s[0] += gap * gap;
        if (job.vector.data) at.put(out, gap);
      });
      group_.set_numbers<T>(job.squared, squared);
    }
    const Register miss = select(is_tight, magnitude(level - limit_), level - limit_);
    return both(both(is_sound, is_finite(size)), unless(greater(miss, precision_ * size)));
  }

  DR_FN RegisterMask pull_back(const BackwardJob& job) const {
    const auto y = group_.rows<T>(job.vector, dim_);
    const auto g = group_.rows<T>(job.upstream, dim_);
    const auto gx = group_.rows<T>(job.x_gradient, dim_);
    const Register first_lower = as_stored(lower_(Across{0}));
    const Register first_upper = as_stored(upper_(Across{0}));
    const auto if_free = [&](auto at, Register v) DR_INLINED {
      if constexpr (!kBounded) return v;
      constexpr bool kUniform = std::is_same_v<Lower, Uniform>;
      const Register lower = kUniform ? first_lower : as_stored(lower_(at));
      const Register upper = kUniform ? first_upper : as_stored(upper_(at));
      return select(both(greater(at(y), lower), greater(upper, at(y))), v, Register{});
    };
    const auto [along, slope] = sweep<2>(group_, 0, dim_, [&](auto at, Register* s) DR_INLINED {
      const Register movable = if_free(at, a_(at));
      s[0] += movable * at(g);
      s[1] += movable * movable;
    });
    RegisterMask is_sound = both(is_finite(y.column(0) + along), is_between(1e-100, slope, 1e100));
    Register step = along / slope;
    if (!is_equality_) {
      const auto [level, size] = level_at_rest();
      step = select(greater(limit_ - level, precision_ * size), Register{}, step);
    }
    sweep<0>(group_, 0, dim_, [&](auto at, Register* /*sums*/) DR_INLINED {
      at.put(gx, if_free(at, at(g) - at.own(step) * a_(at)));
    });
    return is_sound;
  }

 private:
  static constexpr bool kBounded = !std::is_same_v<Lower, Absent<-1>>;

  // A float64 bound as a float32 answer holds it.
  DR_FN static Register as_stored(Register bound) {
    typedef T Stored __attribute__((vector_size(kLanes * sizeof(T))));
    return __builtin_convertvector(__builtin_convertvector(bound, Stored), Register);
  }

  template <class At>
  DR_FN Register clip(At at, Register v) const {
    return kBounded ? smaller(larger(v, lower_(at)), upper_(at)) : v;
  }

  // a·clip(x), and the sum of its terms' sizes.
  DR_FN std::array<Register, 2> level_at_rest() const {
    return sweep<2>(group_, 0, dim_, [&](auto at, Register* sums) DR_INLINED {
      const Register term = a_(at) * clip(at, at(x_));
      sums[0] += term;
      sums[1] += magnitude(term);
    });
  }

  // Newton's steps within a bracket. On a flat stretch they double until one end is found.
  DR_FN Register search(Register tau, Register square, RegisterMask is_open) const {
    constexpr int kMostSteps = 40;
    Register left = splat(is_equality_ ? -kInfinity : 0);
    Register right = splat(kInfinity);
    Register stride{};
    tau = larger(tau, left);
    for (int step = 0; step < kMostSteps && any(is_open); ++step) {
      const auto [level, slope] = sweep<2>(group_, 0, dim_, [&](auto at, Register* s) DR_INLINED {
        const Register moved = at(x_) - at.own(tau) * a_(at);
        const Register clipped = clip(at, moved);
        s[0] += a_(at) * clipped;
        s[1] += if_equal(clipped, moved, a_(at)) * a_(at);
      });
      const Register excess = level - limit_;
      const RegisterMask is_over = greater(excess, Register{});
      left = select(is_over, tau, left);
      right = select(is_over, right, tau);
      const Register newton = tau + excess / slope;
      stride = larger(2 * stride, 4 * magnitude(excess) / square);
      const Register blind = select(is_finite(right - left), 0.5 * (left + right),
                                    tau + select(is_over, stride, -stride));
      const Register noise = precision_ * (magnitude(limit_) + slope * magnitude(tau));
      const RegisterMask is_last = unless(greater(magnitude(excess), noise));
      const RegisterMask is_inside = both(greater(newton, left), greater(right, newton));
      tau = select(is_open, select(is_inside, newton, select(is_last, tau, blind)), tau);
      is_open = both(is_open, unless(is_last));
    }
    return tau;
  }

  DR_FN static Register if_equal(Register a, Register b, Register value) {
    return Register((a == b) & RegisterBits(value));
  }

  const Group group_;
  const int dim_;
  const bool is_equality_;
  const LaneRows<T> x_;
  const Row a_;
  const Lower lower_;
  const Upper upper_;
  const Register limit_;
  const double precision_;
};

template <class Run>
void for_all_knapsacks(const Job& job, double cost, int threads, Leftovers& left, Run run) {
  const Operand* given = job.parameters;
  const auto go = [&](auto type) {
    for_all_groups(job, 4 + cost * job.shape.dim, threads, [&](Group group) DR_INLINED {
      const typename decltype(type)::type knapsacks(job, group);
      left.add(group.first, group.count, bits_of(unless(run(knapsacks))));
    });
  };
  with_precision(job, [&](auto number) {
    using T = decltype(number);
    const Operand& row = given[job.shape.equalities == 1 ? part::E : part::G];
    if (!job.shape.bounded) {
      if (row.shared()) return go(Type<Knapsacks<T, Shared, Absent<-1>, Absent<1>>>{});
      return go(Type<Knapsacks<T, Varying, Absent<-1>, Absent<1>>>{});
    }
    if (repeats(row) && repeats(given[part::lower]) && repeats(given[part::upper])) {
      return go(Type<Knapsacks<T, Uniform, Uniform, Uniform>>{});
    }
    go(Type<Knapsacks<T, Varying, Varying, Varying>>{});
  });
}

bool are_bounds_valid(const Job& job) {
  const Operand& lower = job.parameters[part::lower];
  const Operand& upper = job.parameters[part::upper];
  const Index sets = lower.shared() && upper.shared() ? 1 : job.points;
  for (Index k = 0; job.shape.bounded && k < sets; ++k) {
    if (!bounds_hold_a_point(lower.row(k), upper.row(k), job.shape.dim)) return false;
  }
  return true;
}

}  // namespace

bool project_onto_knapsacks(const ForwardJob& job, int threads, Leftovers& left) {
  if (!suits(job) || job.save || !are_bounds_valid(job)) return false;
  for_all_knapsacks(job, job.shape.bounded ? 1.5 : 0.4, threads, left,
                    [&](const auto& knapsacks) DR_INLINED { return knapsacks.project(job); });
  return true;
}

bool pull_back_knapsacks(const BackwardJob& job, int threads, Leftovers& left) {
  if (!suits(job) || job.distance || job.wants_parameters() || !job.x_gradient.data) return false;
  for_all_knapsacks(job, 0.5, threads, left,
                    [&](const auto& knapsacks) DR_INLINED { return knapsacks.pull_back(job); });
  return true;
}

}  // namespace drpinn

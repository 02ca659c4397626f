// kernels/ball.hpp, for a group of points at once.
#include "cpu/drivers/gradient_sums.hpp"
#include "cpu/simd/shortcuts.hpp"
#include "cpu/simd/sweep.hpp"

namespace drpinn {
namespace {

// Within these, no square or ratio leaves the range of float64, nor a factor that of float32.
constexpr double kLeastRadius = 1e-12, kMostRadius = 1e12, kMostSquare = 1e24;
constexpr int kLongRow = 32;

// A factor in two parts keeps float64's digits, and spares long rows the way there and back.
DR_FN void scale_row(const float* __restrict x, double factor, int dim, float* __restrict y) {
  const auto high = static_cast<float>(factor);
  const auto low = static_cast<float>(factor - high);
  DR_UNROLL(4)
  for (int i = 0; i < dim; ++i) y[i] = std::fma(x[i], high, x[i] * low);
}

#if defined(__FMA__) || defined(__aarch64__)
constexpr bool kFuses = true;
#else
constexpr bool kFuses = false;
#endif

// A group's points, as seen from their centres.
template <class T, bool Centered>
struct Offsets {
  LaneRows<T> x;
  LaneRows<const T> center;

  DR_FN Offsets(const Job& job, const Parameter<T>& centers, Group group, int dim)
      : x(group.rows<T>(job.x, dim)) {
    if (Centered) center = centers.rows(group);
  }
  template <class At>
  DR_FN Register operator()(At at) const {
    return Centered ? at(x) - at(center) : at(x);
  }
};

struct Shrinking {
  RegisterMask is_ordinary, is_outside;
  Register norm, inverse, factor;  // the factor is 1 inside

  DR_FN Shrinking(Register squared, Register radius)
      : is_ordinary(both(greater(splat(kMostSquare), squared),
                         is_between(kLeastRadius, radius, kMostRadius))),
        norm(square_root(larger(squared, splat(DBL_MIN)))),
        inverse(reciprocal(norm)) {
    is_outside = greater(norm, radius);
    factor = select(is_outside, radius * inverse, splat(1));
  }
};

template <class T, bool Centered, class Dim>
void project(const ForwardJob& job, Dim dim, int threads, Leftovers& left) {
  const Parameter<T> radii(job.parameters[0]);
  const Parameter<T> centers(job.parameters[1]);
  for_all_groups(job, 2 + 0.2 * dim, threads, [&](Group group) DR_INLINED {
    const Offsets<T, Centered> offset(job, centers, group, dim);
    const auto [squared] = sweep<1>(group, 0, dim, [&](auto at, Register* sums) DR_INLINED {
      sums[0] += offset(at) * offset(at);
    });
    const Register radius = radii.numbers(group);
    const Shrinking ball(squared, radius);
    left.add(group.first, group.count, bits_of(unless(ball.is_ordinary)));
    if (job.save) store(ball.norm, job.dual + group.first, group.count);
    const Register gap = larger(ball.norm - radius, Register{});
    if (job.distance) group.set_numbers<T>(job.squared, gap * gap);
    if (!job.vector.data) return;
    const auto out = group.rows<T>(job.vector, dim);
    const Register factor = job.distance ? gap * ball.inverse : ball.factor;
    if constexpr (std::is_same_v<T, float> && kFuses && !Centered) {
      for (int lane = 0; dim >= kLongRow && lane < group.count; ++lane) {
        scale_row(offset.x.row[lane], factor[lane], dim, out.row[lane]);
      }
      if (dim >= kLongRow) return;
    }
    sweep<0>(group, 0, dim, [&](auto at, Register* /*sums*/) DR_INLINED {
      const Register scaled = at.own(factor) * offset(at);
      if (!Centered || job.distance) return at.put(out, scaled);
      at.put(out,
             select(greater(at.own(gap), Register{}), at(offset.center) + scaled, at(offset.x)));
    });
  });
}

template <class T, bool Centered, class Dim>
void pull_back(const BackwardJob& job, Dim dim, int threads, Leftovers& left) {
  const Parameter<T> radii(job.parameters[0]);
  const Parameter<T> centers(job.parameters[1]);
  GradientSums sums(job, job.points, 3 + 0.4 * dim, group_unit(job));
  share(sums.chunks(), threads, [&](Chunk chunk) {
    const auto targets = sums.targets(chunk);
    for_each_group(chunk.begin, chunk.end, [&](Group group) DR_INLINED {
      const Offsets<T, Centered> offset(job, centers, group, dim);
      const auto g = group.rows<T>(job.upstream, dim);
      const auto [squared, along] = sweep<2>(group, 0, dim, [&](auto at, Register* s) DR_INLINED {
        s[0] += offset(at) * offset(at);
        s[1] += offset(at) * at(g);
      });
      const Shrinking ball(squared, radii.numbers(group));
      const RegisterMask is_done = both(ball.is_ordinary, is_finite(along));
      left.add(group.first, group.count, bits_of(unless(is_done)));
      const RegisterMask counted = both(is_done, ball.is_outside);
      const Register radial = select(counted, along * ball.inverse, Register{});
      const Register turn = radial * ball.inverse * ball.factor;
      group.credit(targets[0], 0, radial, counted);
      if (job.x_gradient.data) {
        const auto gx = group.rows<T>(job.x_gradient, dim);
        sweep<0>(group, 0, dim, [&](auto at, Register* /*sums*/) DR_INLINED {
          at.put(gx, at.own(ball.factor) * at(g) - at.own(turn) * offset(at));
        });
      }
      for (int lane = 0; Centered && targets[1].data && lane < group.count; ++lane) {
        if ((bits_of(counted) >> lane & 1U) == 0) continue;
        double* __restrict target = targets[1].row(group.first + lane);
        const double lost = 1 - ball.factor[lane];
        const double turned = turn[lane];
        for (int i = 0; i < dim; ++i) {
          const double outward = double{offset.x.row[lane][i]} - offset.center.row[lane][i];
          target[i] += lost * g.row[lane][i] + turned * outward;
        }
      }
    });
  });
  sums.add_up();
}

template <class Visit>
void with_form(const Job& job, Visit visit) {
  with_precision(job, [&](auto number) {
    with_short_dimension(job.shape.dim, [&](auto dim) {
      if (job.parameters[1].data) return visit(number, std::true_type{}, dim);
      visit(number, std::false_type{}, dim);
    });
  });
}

}  // namespace

bool project_onto_balls(const ForwardJob& job, int threads, Leftovers& left) {
  with_form(job, [&](auto number, auto centered, auto dim) {
    project<decltype(number), decltype(centered)::value>(job, dim, threads, left);
  });
  return true;
}

bool pull_back_balls(const BackwardJob& job, int threads, Leftovers& left) {
  if (job.distance) return false;
  with_form(job, [&](auto number, auto centered, auto dim) {
    pull_back<decltype(number), decltype(centered)::value>(job, dim, threads, left);
  });
  return true;
}

}  // namespace drpinn

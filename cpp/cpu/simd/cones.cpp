// kernels/cone.hpp, for a group of points at once.
#include "cpu/simd/shortcuts.hpp"
#include "cpu/simd/sweep.hpp"

namespace drpinn {
namespace {

struct Regions {
  RegisterMask is_ordinary, is_beside;
  Register norm, inverse;
  Register height, shrink;  // of the answer, and of its tail

  DR_FN Regions(Register head, Register squared)
      : is_ordinary(is_between(1e-200, squared + head * head, 1e200)),
        norm(square_root(larger(squared, splat(DBL_MIN)))),
        inverse(reciprocal(norm)) {
    is_beside = greater(norm, magnitude(head));
    const Register kept = select(greater(head, Register{}), splat(1), Register{});
    height = select(is_beside, 0.5 * (head + norm), larger(head, Register{}));
    shrink = select(is_beside, height * inverse, kept);
  }
};

template <class T, class Dim>
void project(const ForwardJob& job, Dim dim, int threads, Leftovers& left) {
  for_all_groups(job, 3 + 0.3 * dim, threads, [&](Group group) DR_INLINED {
    const auto x = group.rows<T>(job.x, dim);
    const auto [squared] = sweep<1>(
        group, 1, dim, [&](auto at, Register* sums) DR_INLINED { sums[0] += at(x) * at(x); });
    const Register head = x.column(0);
    const Regions cone(head, squared);
    left.add(group.first, group.count, bits_of(unless(cone.is_ordinary)));
    if (job.save) store(cone.norm, job.dual + group.first, group.count);
    const Register height = job.distance ? head - cone.height : cone.height;
    const Register shrink = job.distance ? 1 - cone.shrink : cone.shrink;
    if (job.distance)
      group.set_numbers<T>(job.squared, height * height + shrink * shrink * squared);
    if (!job.vector.data) return;
    const auto out = group.rows<T>(job.vector, dim);
    out.set_column(0, height);
    sweep<0>(group, 1, dim, [&](auto at, Register* /*sums*/) DR_INLINED {
      at.put(out, at.own(shrink) * at(x) + 0.0);  // a zero has no sign
    });
  });
}

template <class T, class Dim>
void pull_back(const BackwardJob& job, Dim dim, int threads, Leftovers& left) {
  for_all_groups(job, 4 + 0.4 * dim, threads, [&](Group group) DR_INLINED {
    const auto x = group.rows<T>(job.x, dim);
    const auto g = group.rows<T>(job.upstream, dim);
    const auto gx = group.rows<T>(job.x_gradient, dim);
    const auto [squared, along] = sweep<2>(group, 1, dim, [&](auto at, Register* sums) DR_INLINED {
      sums[0] += at(x) * at(x);
      sums[1] += at(x) * at(g);
    });
    const Regions cone(x.column(0), squared);
    left.add(group.first, group.count, bits_of(unless(both(cone.is_ordinary, is_finite(along)))));
    const Register radial = along * cone.inverse;
    const Register rise = 0.5 * (g.column(0) + radial);
    const Register turn =
        select(cone.is_beside, (rise - cone.shrink * radial) * cone.inverse, Register{});
    gx.set_column(0, select(cone.is_beside, rise, cone.shrink * g.column(0)));
    sweep<0>(group, 1, dim, [&](auto at, Register* /*sums*/) DR_INLINED {
      at.put(gx, at.own(cone.shrink) * at(g) + at.own(turn) * at(x));
    });
  });
}

}  // namespace

bool project_onto_cone(const ForwardJob& job, int threads, Leftovers& left) {
  with_precision(job, [&](auto number) {
    with_short_dimension(job.shape.dim,
                         [&](auto dim) { project<decltype(number)>(job, dim, threads, left); });
  });
  return true;
}

bool pull_back_cone(const BackwardJob& job, int threads, Leftovers& left) {
  if (job.distance || !job.x_gradient.data) return false;
  with_precision(job, [&](auto number) {
    with_short_dimension(job.shape.dim,
                         [&](auto dim) { pull_back<decltype(number)>(job, dim, threads, left); });
  });
  return true;
}

}  // namespace drpinn

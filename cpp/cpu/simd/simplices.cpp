// kernels/simplex.hpp in lockstep: its search for short rows, and its backward rule for all.
#include "cpu/drivers/gradient_sums.hpp"
#include "cpu/simd/bundle.hpp"
#include "cpu/simd/shortcuts.hpp"
#include "cpu/simd/sweep.hpp"

namespace drpinn {
namespace {

// Longer rows fill the registers by themselves.
constexpr int kMostDimensions = 32;

// Returns the lanes that it cannot vouch for.
unsigned project_bundle(const ForwardJob& job, Index first, int count, Bundle total) {
  const int dim = job.shape.dim;
  Bundle x[kMostDimensions];
  Bundle y[kMostDimensions];
  load(job.x, first, dim, count, x);
  // A mask of -infinity is shed like any very low entry. A row of masks alone has no answer.
  Bundle highest = x[0];
  for (int i = 1; i < dim; ++i) highest = larger(highest, x[i]);
  for (int i = 0; i < dim; ++i) y[i] = select(greater(-DBL_MAX, x[i]), highest, x[i]);
  const BundleMask answered = greater(total + 0.0 * total + nan_unless_finite(y, dim), 0.0);
  total = select(answered, total, 1.0);
  for (int i = 0; i < dim; ++i) y[i] = select(answered, x[i] - highest, 0.0);
  Bundle threshold = 0.0 - total;
  for (Bundle previous(dim + 1.0);;) {
    Bundle sum(0.0);
    Bundle kept(0.0);
    for (int i = 0; i < dim; ++i) {
      const BundleMask shed = greater(threshold, y[i]);
      sum = select(shed, sum, sum + y[i]);
      kept = select(shed, kept, kept + 1.0);
    }
    if (!any(greater(previous, kept))) break;
    previous = kept;
    threshold = larger(threshold, (sum - total) / kept);
  }
  if (job.save) {
    Bundle face[kMostDimensions];
    for (int i = 0; i < dim; ++i) face[i] = select(greater(threshold, y[i]), 0.0, 1.0);
    transpose_out(face, dim, count, job.face + first * dim);
  }
  for (int i = 0; i < dim; ++i) y[i] = larger(y[i] - threshold, 0.0);
  store_answers(job, first, dim, count, x, y);
  return ~bits_of(answered);
}

template <class T>
void project(const ForwardJob& job, int threads, Leftovers& left) {
  const Parameter<T> totals(job.parameters[0]);
  share(Chunks::of(job.points, 2.0 * job.shape.dim, 256, kBundle), threads, [&](Chunk chunk) {
    for_each_bundle(chunk.begin, chunk.end, [&](Index first, int count) {
      Bundle total;
      for (int r = 0; r < kRegisters; ++r)
        total.part[r] = totals.numbers(group_of(first, count, r));
      left.add(first, count, project_bundle(job, first, count, total));
    });
  });
}

template <class T>
void pull_back(const BackwardJob& job, int threads, Leftovers& left) {
  const int dim = job.shape.dim;
  GradientSums sums(job, job.points, 4 + 0.5 * dim, group_unit(job));
  share(sums.chunks(), threads, [&](Chunk chunk) {
    const auto targets = sums.targets(chunk);
    for_each_group(chunk.begin, chunk.end, [&](Group group) DR_INLINED {
      const LaneRows<const int> face(job.face + group.first * dim, dim, group.count);
      const auto g = group.rows<T>(job.upstream, dim);
      const auto [along, size] = sweep<2>(group, 0, dim, [&](auto at, Register* s) DR_INLINED {
        s[0] += at(face) * at(g);
        s[1] += at(face) * at(face);
      });
      // A row without an answer is NaN throughout.
      const RegisterMask is_done = is_finite(group.rows<T>(job.vector, dim).column(0) + along);
      left.add(group.first, group.count, bits_of(unless(is_done)));
      const Register mean = along / larger(size, splat(1));
      group.credit(targets[0], 0, mean, is_done);
      const Register inside =
          select(greater(size, Register{}), Register{}, splat(1));  // an l1 ball
      const auto gx = group.rows<T>(job.x_gradient, dim);
      sweep<0>(group, 0, dim, [&](auto at, Register* /*sums*/) DR_INLINED {
        at.put(gx, (at(face) * at(face) + at.own(inside)) * at(g) - at(face) * at.own(mean));
      });
    });
  });
  sums.add_up();
}

}  // namespace

bool project_onto_simplices(const ForwardJob& job, int threads, Leftovers& left) {
  if (job.shape.dim > kMostDimensions) return false;
  with_precision(job, [&](auto number) { project<decltype(number)>(job, threads, left); });
  return true;
}

bool pull_back_simplices(const BackwardJob& job, int threads, Leftovers& left) {
  if (job.distance || job.replay || !job.x_gradient.data) return false;
  with_precision(job, [&](auto number) { pull_back<decltype(number)>(job, threads, left); });
  return true;
}

}  // namespace drpinn

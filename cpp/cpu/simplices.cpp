// Simplices of a few dimensions, with a point in each SIMD lane: kernels/simplex.hpp in lockstep.
#include "cpu/across_points.hpp"
#include "cpu/bundle.hpp"
#include "cpu/parallel.hpp"

namespace drpinn {
namespace {

// Longer rows fill the registers by themselves.
constexpr int kMostDimensions = 32;

// False unless every total is positive and finite.
bool project_bundle(const ForwardJob& job, Index first, int count) {
  const int dim = job.shape.dim;
  Bundle total;
  load(job.parameters[0], first, 1, count, &total);
  if (any_nan(select(greater(total, 0.0), total, NAN))) return false;
  Bundle x[kMostDimensions];
  Bundle y[kMostDimensions];
  load(job.x, first, dim, count, x);
  // A mask of -infinity is shed like any very low entry. A row of masks alone has no answer.
  Bundle highest = x[0];
  for (int i = 1; i < dim; ++i) highest = larger(highest, x[i]);
  for (int i = 0; i < dim; ++i) y[i] = select(greater(-DBL_MAX, x[i]), highest, x[i]);
  const Bundle flaw = nan_unless_finite(y, dim);
  const BundleMask answered = greater(1.0, flaw);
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
    for (int i = 0; i < dim; ++i) {
      face[i] = select(answered, select(greater(threshold, y[i]), 0.0, 1.0), -1.0);
    }
    transpose_out(face, dim, count, job.face + first * dim);
  }
  for (int i = 0; i < dim; ++i) y[i] = larger(y[i] - threshold, 0.0);
  store_answers(job, first, dim, count, x, y, &flaw);
  return true;
}

}  // namespace

bool project_onto_simplices(const ForwardJob& job, int threads) {
  if (job.shape.dim > kMostDimensions) return false;
  return for_all_bundles(job.points, 2.0 * job.shape.dim, threads,
                         [&](Index first, int count) { return project_bundle(job, first, count); });
}

}  // namespace drpinn

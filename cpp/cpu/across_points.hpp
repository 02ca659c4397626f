// The paths that run SIMD across points. Each returns false, perhaps after writing some answers,
// if it does not suit the job or meets a fault; the general path then does the job or names the
// fault.
#pragma once

#include "kernels/job.hpp"

namespace drpinn {

bool project_onto_polygon(const ForwardJob& job, int threads);
bool project_in_lockstep(const ForwardJob& job, int threads);
bool project_onto_simplices(const ForwardJob& job, int threads);
bool project_onto_ellipsoids(const ForwardJob& job, int threads);

}  // namespace drpinn

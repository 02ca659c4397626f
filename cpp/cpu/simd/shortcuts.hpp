// Quick ways through the ordinary points of common jobs, in SIMD. Each returns false, having done
// nothing, if it does not suit the job. It lists the points that it cannot vouch for: those that
// are not finite, extreme or degenerate, or whose set is invalid. The general kernels then answer
// for these, or name the fault.
#pragma once

#include <mutex>

#include "cpu/drivers/parallel.hpp"

namespace drpinn {

// Sizes of a hull, from beyond which a point needs the care of kernels/far_points.hpp.
constexpr double kFarthestQuick = 1e5;

// The points that the general kernels get: all, or those in a list.
struct Points {
  Index count;
  const Index* list = nullptr;
  Index operator[](Index k) const { return list ? list[k] : k; }
};

Failure project_generally(const ForwardJob& job, Points points, int threads);

class Leftovers {
 public:
  // Bit k stands for point `first + k`, of which there are `count`, at most 32.
  DR_FN void add(Index first, int count, unsigned bits) {
    if (bits != 0) list(first, count, bits);
  }

  void add_all(Index begin, Index end) {
    const std::lock_guard lock(guard_);
    for (Index point = begin; point < end; ++point) points_.push_back(point);
  }

  Points in_order() {
    std::sort(points_.begin(), points_.end());
    return {static_cast<Index>(points_.size()), points_.data()};
  }

 private:
  DR_LARGE void list(Index first, int count, unsigned bits) {
    const std::lock_guard lock(guard_);
    for (int k = 0; k < count; ++k) {
      if ((bits >> k & 1U) != 0) points_.push_back(first + k);
    }
  }

  std::mutex guard_;
  std::vector<Index> points_;
};

bool project_onto_boxes(const ForwardJob& job, int threads, Leftovers& left);
bool project_onto_balls(const ForwardJob& job, int threads, Leftovers& left);
bool project_onto_cone(const ForwardJob& job, int threads, Leftovers& left);
bool project_onto_polygon(const ForwardJob& job, int threads, Leftovers& left);
bool project_in_lockstep(const ForwardJob& job, int threads, Leftovers& left);
bool project_onto_simplices(const ForwardJob& job, int threads, Leftovers& left);
bool project_onto_ellipsoids(const ForwardJob& job, int threads, Leftovers& left);
bool project_onto_knapsacks(const ForwardJob& job, int threads, Leftovers& left);
bool project_onto_flat(const ForwardJob& job, int threads, Leftovers& left);

bool pull_back_boxes(const BackwardJob& job, int threads, Leftovers& left);
bool pull_back_balls(const BackwardJob& job, int threads, Leftovers& left);
bool pull_back_cone(const BackwardJob& job, int threads, Leftovers& left);
bool pull_back_polygon(const BackwardJob& job, int threads, Leftovers& left);
bool pull_back_simplices(const BackwardJob& job, int threads, Leftovers& left);
bool pull_back_ellipsoids(const BackwardJob& job, int threads, Leftovers& left);
bool pull_back_knapsacks(const BackwardJob& job, int threads, Leftovers& left);
bool pull_back_flat(const BackwardJob& job, int threads, Leftovers& left);

}  // namespace drpinn

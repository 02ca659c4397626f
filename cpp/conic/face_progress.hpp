// When one lane's search for its face goes on, is done, or gives up.
#pragma once

#include "conic/optimality.hpp"

namespace drpinn::conic {

// How many changes of face a search may take, and how many of them may be no fewer than the last.
struct Patience {
  int changes, setbacks;
};

// Of one lane's search.
struct Progress {
  enum class Next : std::uint8_t { refine, factor, check, give_up };

  Next note(double changed, double now, const Patience& patience) {
    if (++rounds > kMostRounds) return Next::give_up;
    if (changed > 0) {
      setbacks += static_cast<int>(changed >= last_changed);
      last_changed = changed, error = kInfinity;
      return ++changes > patience.changes || setbacks > patience.setbacks ? Next::give_up
                                                                          : Next::factor;
    }
    has_stalled = now > 0.2 * error;
    error = now;
    return has_stalled || now <= programs::kExact ? Next::check : Next::refine;
  }

  // What falls slowly gets a smaller proximal term before it is taken for rounding or for a clash.
  template <class T>
  bool accepts(const Errors<T>& errors, int lane, const Demands& demands) const {
    const double primal = lane_of(errors.primal, lane), dual = lane_of(errors.dual, lane);
    if (!(lane_of(errors.cancelled, lane) <= programs::kMostCancelled)) return false;
    if (larger(primal, dual) <= smaller(programs::kExact, demands.tolerance)) return true;
    const bool is_coarse = demands.leniency > programs::kAcceptable;
    const bool has_settled = has_stalled && (is_coarse || shrinks > 0 || error <= programs::kExact);
    return has_settled && dual <= demands.tolerance &&
           lane_of(errors.primal_nearby, lane) <= larger(demands.tolerance, demands.leniency);
  }

  static constexpr int kMostRounds = 40;
  double error = kInfinity, last_changed = kInfinity;
  int rounds = 0, changes = 0, setbacks = 0, shrinks = 0;
  bool has_stalled = false;
};

}  // namespace drpinn::conic

// One side of an inequality, v <= limit, in a primal-dual interior-point method. The side of a
// lower limit sees -v. Newton's equations reduce to  Δz = conductance · Δv + a constant.
//
// A lane in which the side is absent has an infinite limit, z = 0 and s = 1, and stays so.
#pragma once

#include "conic/group.hpp"

namespace drpinn::conic {

// Sums and maxima over all the cones.
template <class T>
struct Tally {
  T degree{}, gap{};
  T primal{}, dual{};  // the largest residuals
  T off_centre{};      // the largest difference of a product s z from the smoothing
};

// Of a direction: the inverses of the longest steps, and the gap's polynomial in the steps.
template <class T>
struct Reach {
  T primal{}, dual{};
  T by_primal{}, by_dual{}, by_both{};
};

template <class T>
struct Steps {
  Mask<T> moves;
  T primal, dual;
  T stiffness;  // a typical multiplier over a typical slack

  // Whether a slack is vanishing rather than its multiplier. Their last changes count too, which
  // need no unit (Tapia's indicators).
  DR_FN Mask<T> is_tight(T s, T z, T new_s, T new_z) const {
    const T trend = (new_z * s) * reciprocal(new_s * z);
    return greater(new_z * trend * trend, stiffness * new_s);
  }
};

template <class T>
struct Linearized {
  T conductance, constant;
};

// Where the search starts: slacks and multipliers of at least these sizes.
template <class T>
struct Margins {
  T slack, multiplier;
};

// v + s = limit and s z = μ.
template <class T>
struct Barrier {
  static constexpr bool kIsCapped = false;
  T limit, s, z;
  T first, second;  // the residual and the predictor's Δs Δz; after `direct`, Δs and Δz

  DR_FN Mask<T> is_there() const { return greater(z, T{}); }

  DR_FN void start(T value, T force, T /*cap*/, const Margins<T>& least) {
    const auto there = is_finite(limit);
    s = select(there, magnitude(limit - value) + least.slack, all<T>(1));
    const T centred = least.multiplier * smaller(10 * least.slack / s, all<T>(1));
    z = where(there, where(greater(value, limit), larger(force, T{})) + centred);
  }

  DR_FN Linearized<T> linearize(T value, T smoothing, Tally<T>& tally) {
    const auto there = is_there();
    first = where(there, limit - value - s);
    const T product = s * z, conductance = z * reciprocal(s);
    tally.gap += product;
    tally.primal = larger(tally.primal, magnitude(first) - 4 * kEpsilon * s);
    tally.off_centre = larger(tally.off_centre, where(there, magnitude(product - smoothing)));
    return {conductance, -z - conductance * first};
  }

  DR_FN void predict(T change, Reach<T>& reach) {
    const auto there = is_there();
    const T ds = where(there, first - change), ratio = ds * reciprocal(s);
    const T dz = -z - z * ratio;
    second = ds * dz;
    reach.primal = larger(reach.primal, -ratio);
    reach.dual = larger(reach.dual, where(there, 1 + ratio));
    reach.by_primal += z * ds, reach.by_dual += s * dz, reach.by_both += second;
  }

  // What aiming at s z = target adds to the constant.
  DR_FN T centre(T target, T trust) {
    second = where(is_there(), target - trust * second);
    return second * reciprocal(s);
  }

  DR_FN void direct(T change, Reach<T>& reach) {
    const auto there = is_there();
    const T inverse = reciprocal(s);
    first = where(there, first - change);
    second = (second - z * first) * inverse - z;
    reach.primal = larger(reach.primal, -first * inverse);
    reach.dual = larger(reach.dual, where(there, -second * reciprocal(z)));
  }

  // Returns 1 where the side looks tight, and otherwise 0.
  DR_FN T advance(const Steps<T>& steps) {
    const T old_s = s, old_z = z;
    s = select(steps.moves, s + steps.primal * first, s);
    z = select(steps.moves, z + steps.dual * second, z);
    return where(steps.is_tight(old_s, old_z, s, z), all<T>(1));
  }
};

// v + s - t = limit, where the violation t has a price: s z = μ and t (cap - z) = μ.
template <class T>
struct CappedBarrier {
  static constexpr bool kIsCapped = true;
  T limit, s, z, t, room;  // room is cap - z
  T residual, aim_s, aim_t, ds, dz, dt;

  Mask<T> is_there() const { return greater(z, T{}); }

  void start(T value, T /*force*/, T cap, const Margins<T>& least) {
    const auto there = is_finite(limit);
    s = select(there, larger(limit - value, T{}) + least.slack, all<T>(1));
    const T centred = least.multiplier * smaller(10 * least.slack / s, all<T>(1));
    z = where(there, smaller(centred, cap / 2));
    room = cap - z;
    const T over = least.slack * smaller(least.multiplier / room, all<T>(1));
    t = where(there, select(greater(room, 10 * z), T{}, larger(value - limit, T{})) + over);
  }

  Linearized<T> linearize(T value, T smoothing, Tally<T>& tally) {
    residual = where(is_there(), limit - value - s + t);
    tally.gap += s * z + t * room;
    tally.primal = larger(tally.primal, magnitude(residual) - 4 * kEpsilon * (s + t));
    const T off = larger(magnitude(s * z - smoothing), magnitude(t * room - smoothing));
    tally.off_centre = larger(tally.off_centre, where(is_there(), off));
    aim_s = aim_t = T{};
    return {z * ease(), z * ease() * (t - s - residual)};
  }

  void predict(T change, Reach<T>& reach) {
    direct(change, reach);
    reach.by_primal += z * ds + room * dt, reach.by_dual += (s - t) * dz;
    reach.by_both += (ds - dt) * dz;
  }

  T centre(T target, T trust) {
    aim_s = where(is_there(), target - trust * ds * dz);
    aim_t = where(is_there(), target + trust * dt * dz);
    return ease() * (aim_s - z * aim_t / room);
  }

  void direct(T change, Reach<T>& reach) {
    const auto there = is_there();
    dz = where(there, ease() * (z * (change + t - s - residual - aim_t / room) + aim_s));
    ds = where(there, (aim_s - s * dz) / z - s);
    dt = where(there, (aim_t + t * dz) / room - t);
    reach.primal = larger(reach.primal, where(there, larger(-ds / s, -dt / t)));
    reach.dual = larger(reach.dual, where(there, larger(-dz / z, dz / room)));
  }

  // Returns 2 where the side looks violated, 1 where tight, and otherwise 0.
  T advance(const Steps<T>& steps) {
    const T old_s = s, old_z = z, old_t = t, old_room = room;
    s = select(steps.moves, s + steps.primal * ds, s);
    t = select(steps.moves, t + steps.primal * dt, t);
    z = select(steps.moves, z + steps.dual * dz, z);
    room = select(steps.moves, room - steps.dual * dz, room);
    return where(steps.is_tight(old_s, old_z, s, z),
                 select(steps.is_tight(old_t, old_room, t, room), all<T>(1), all<T>(2)));
  }

 private:
  T ease() const { return 1 / (s + z * t / room); }
};

}  // namespace drpinn::conic

// The interior-point method's proximal terms, as shares of the iterate's own sizes. Large ones keep
// the factor's digits, and small ones let the residuals fall.
#pragma once

#include "conic/problem.hpp"

namespace drpinn::conic {

// The relative errors of an iterate.
template <class T>
struct PathErrors {
  T primal{}, dual{};
  T centrality{};  // the mean product s z
};

template <class T>
class ProximalSchedule {
 public:
  Regularization<T> shares() const {
    return {larger(least_.primal, following_), larger(least_.dual, following_)};
  }

  // Where rounding has spoiled a pivot. It spares the term that holds up the larger residual, and
  // returns the lanes in which there was room.
  Mask<T> raise(Mask<T> spoiled, const PathErrors<T>& errors) {
    const auto raises = both(spoiled, greater(all<T>(kMost), larger(least_.primal, least_.dual)));
    const auto primal_lags = greater(errors.primal, errors.dual);
    const T much = all<T>(20), little = all<T>(5);
    const Regularization<T> now = shares();
    least_.primal = select(raises, select(primal_lags, much, little) * now.primal, least_.primal);
    least_.dual = select(raises, select(primal_lags, little, much) * now.dual, least_.dual);
    return raises;
  }

  // With a step of these lengths from an iterate with those errors.
  void follow(Mask<T> moves, const PathErrors<T>& errors, T primal, T dual) {
    const T shorter = smaller(primal, dual);
    const T expected = kFollowing * errors.centrality * (1 - shorter);
    following_ = select(moves, smaller(following_, expected), following_);
    // A residual that has not fallen as the last step promised, and is no larger than its proximal
    // term could leave it, is held up by that.
    const auto loosen = [&](T& least, T residual, T& promised, T length) {
      const T harmless = larger(3 * promised, larger(1e-2 * errors.centrality, all<T>(1e-14)));
      const auto is_held_up = both(greater(residual, harmless), greater(10 * least, residual));
      least = select(both(moves, is_held_up), larger(least / 10, all<T>(kLeast)), least);
      promised = select(moves, (1 - length) * residual, promised);
    };
    loosen(least_.dual, errors.primal, promised_primal_, primal);
    loosen(least_.primal, errors.dual, promised_dual_, shorter);
  }

 private:
  static constexpr double kLeast = 1e-16, kMost = 1e-5;
  // While the products are large, so are both terms. That keeps an iterate from drifting along an
  // unbounded face of optima.
  static constexpr double kFollowing = 1e-3;

  Regularization<T> least_{all<T>(1e-9), all<T>(1e-8)};
  T following_ = all<T>(kFollowing);
  T promised_primal_ = all<T>(kInfinity), promised_dual_ = all<T>(kInfinity);
};

}  // namespace drpinn::conic

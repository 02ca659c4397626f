// Solves the linearised optimality conditions on a face, by refinement on its regularised factor.
//
// The conditions are singular where the answer or its multipliers are not unique. A right-hand side
// that asks how a free part of the point moves has no solution. One that breaks a dependence among
// the rows is solved in least squares.
#pragma once

#include <utility>

#include "conic/face_search.hpp"

namespace drpinn::conic {

template <class T>
class FaceSolver {
 public:
  FaceSolver(int dim, int nodes)
      : dim_(dim),
        nodes_(nodes),
        w_(nodes),
        right_(nodes),
        own_(nodes),
        product_(nodes),
        step_(nodes),
        pinned_(dim) {}

  // `own_` gets the true diagonal, which is rigid where an unknown is given.
  void load(const KktSystem<T>& kkt, programs::FaceEquations* const* equations) {
    const T cost = kkt.cost_scale(), rigid = all<T>(kRigid);
    for (int node = 0; node < nodes_; ++node) {
      const T scale = kkt.scale(node);
      const T compliance = gather<T>([&](int lane) { return equations[lane]->compliance[node]; });
      const T shift = gather<T>([&](int lane) { return equations[lane]->shift[node]; });
      if (node >= dim_) {
        own_[node] = -smaller(compliance * scale * scale / cost, rigid);
        right_[node] = where(is_open(node), scale * shift);
        continue;
      }
      own_[node] = smaller(cost * scale * scale / compliance, rigid);
      pinned_[node] = shift / scale;
      right_[node] =
          cost * scale * gather<T>([&](int lane) { return equations[lane]->force[node]; });
    }
  }

  void factor(KktSystem<T>& kkt, const Regularization<T>& proximal) {
    for (int node = 0; node < nodes_; ++node) {
      product_[node] = own_[node] + (node < dim_ ? proximal.primal : -proximal.dual);
    }
    kkt.factor(product_.data(), proximal.primal, proximal.dual);
  }

  // With the factor for `proximal`. Returns why each lane has failed, if it has.
  void solve(KktSystem<T>& kkt, Regularization<T>& proximal, LaneSet lanes,
             programs::FaceEquations* const* equations, const programs::FaceSolve& job,
             Cause* causes) {
    // It turns a row's residual into a force.
    stiffness_ = square_root(proximal.primal / proximal.dual);
    const Regularization<T> base = proximal;
    int retunings[kWidth<T>] = {};
    for (int attempt = 0;; ++attempt) {
      lanes &= ~refine(kkt, lanes, attempt == 0);
      if (lanes == 0) break;
      if (attempt == kMostAttempts) {
        for_each_lane(lanes, [&](int lane) { causes[lane] = Cause::ill_conditioned; });
        break;
      }
      const Remainder rest = analyse(kkt, equations);
      LaneSet deflated = 0, retuned = 0;
      for_each_lane(lanes, [&](int lane) {
        const LaneSet bit = 1U << lane;
        const bool matters = lane_of(rest.size, lane) > kNegligible * lane_of(size_, lane);
        if (!has(rest.is_null, lane) && retunings[lane] < kMostRetunings) {
          retune(proximal, base, lane, retunings[lane]++, has(rest.is_primal, lane));
          retuned |= bit;
        } else if (!has(rest.is_null, lane)) {
          causes[lane] = Cause::ill_conditioned;
        } else if (matters && job.needs_unique_point && has(rest.is_primal, lane)) {
          causes[lane] = Cause::answer_not_unique;
        } else if (matters && job.needs_unique_multipliers && !has(rest.is_primal, lane) &&
                   has(rest.has_inequality, lane)) {
          causes[lane] = Cause::multipliers_not_unique;
        } else {
          deflated |= bit;
        }
      });
      lanes = deflated | retuned;
      deflate(mask_of<T>(deflated));
      if (retuned != 0) factor(kkt, proximal), is_refactored_ = true;
    }
    // The next backward pass must find the same factor.
    if (std::exchange(is_refactored_, false)) factor(kkt, proximal = base);
  }

  void unload(const KktSystem<T>& kkt, LaneSet lanes, programs::FaceEquations* const* equations) {
    kkt.multiply(w_.data(), product_.data());
    const T cost = kkt.cost_scale();
    for (int node = 0; node < nodes_; ++node) {
      const T scale = kkt.scale(node);
      step_[node] = scale * w_[node];
      product_[node] =
          node < dim_ ? (right_[node] - product_[node]) / (cost * scale) : step_[node] / cost;
    }
    for_each_lane(lanes, [&](int lane) {
      programs::FaceEquations& to = *equations[lane];
      for (int j = 0; j < dim_; ++j) to.step[j] = lane_of(step_[j], lane);
      for (int node = 0; node < nodes_; ++node) to.change[node] = lane_of(product_[node], lane);
    });
  }

  Index bytes() const { return 6 * bytes_of(w_); }

 private:
  static constexpr int kMostAttempts = 14, kMostRetunings = 4, kMostSteps = 20;
  // A gradient in float32 has such noise in every direction.
  static constexpr double kNegligible = 1e-5;

  // The proximal terms were too large to let the residual fall, or too small for the factor's
  // digits.
  static void retune(Regularization<T>& proximal, const Regularization<T>& base, int lane,
                     int count, bool is_primal) {
    constexpr double kTimes[kMostRetunings] = {1e-3, 30, 1e-6, 1e3};
    const double times = kTimes[count];
    lane_of(proximal.primal, lane) =
        lane_of(base.primal, lane) * (times > 1 || is_primal ? times : 1);
    lane_of(proximal.dual, lane) = lane_of(base.dual, lane) * (times > 1 || !is_primal ? times : 1);
  }

  Mask<T> is_open(int node) const { return greater(all<T>(kRigid), magnitude(own_[node])); }
  T weight(int node) const { return node < dim_ ? all<T>(1) : stiffness_; }

  // Into `step_`. Returns its size.
  T find_residual(const KktSystem<T>& kkt, bool is_zero) {
    if (!is_zero) kkt.multiply(w_.data(), product_.data());
    T most[2] = {}, poison{};
    for (int node = 0; node < nodes_; ++node) {
      const T stretch = node < dim_ ? w_[node] - pinned_[node] : w_[node];
      const T left = right_[node] - own_[node] * stretch - (is_zero ? T{} : product_[node]);
      step_[node] = where(is_open(node), left);
      // Beside a stiff barrier the residual is mostly the rounding of its own term.
      const T noise = node < dim_ ? 4 * kEpsilon * own_[node] * magnitude(w_[node]) : T{};
      const T size = magnitude(step_[node]) - noise;
      most[node >= dim_] = larger(most[node >= dim_], size);
      poison += 0 * step_[node];
    }
    return larger(most[0], stiffness_ * most[1]) + poison;
  }

  // From zero, until the residual is gone or stops falling. Returns the lanes where it is gone.
  LaneSet refine(const KktSystem<T>& kkt, LaneSet lanes, bool is_first) {
    auto moves = mask_of<T>(lanes);
    Mask<T> is_pinned{};
    for (int node = 0; node < nodes_; ++node) {
      const T start = node < dim_ ? where(greater(own_[node], stiffness_), pinned_[node]) : T{};
      w_[node] = is_first ? start : select(moves, start, w_[node]);
      is_pinned = either(is_pinned, greater(magnitude(start), T{}));
    }
    T before = find_residual(kkt, is_first && !any(is_pinned));
    if (is_first) size_ = before;
    // What is not finite passes through, as it does in any backward pass.
    LaneSet done = lanes & ~bits_of(greater(size_, T{}));
    const LaneSet poisoned = lanes & ~bits_of(is_finite(size_));
    done |= poisoned;
    for (int count = 0; (lanes &= ~done) != 0; ++count) {
      kkt.solve(step_.data());
      moves = mask_of<T>(lanes);
      for (int node = 0; node < nodes_; ++node) {
        w_[node] = select(both(moves, is_open(node)), w_[node] + step_[node], w_[node]);
      }
      const T now = find_residual(kkt, false);
      const LaneSet stalled =
          count == kMostSteps ? lanes : lanes & ~bits_of(greater(0.3 * before, now));
      done |= lanes & bits_of(greater(programs::kRefined * size_, now));
      done |= stalled & bits_of(greater(programs::kAcceptable * size_, now));
      lanes &= ~stalled;
      before = now;
    }
    for (int node = 0; poisoned != 0 && node < nodes_; ++node) {
      w_[node] = select(mask_of<T>(poisoned), all<T>(NAN), w_[node]);
    }
    return done;
  }

  struct Remainder {
    T size;
    LaneSet is_null, is_primal, has_inequality;
  };

  // Of a residual that stays, the factor makes a null vector if there is one. It is left in
  // `step_`.
  Remainder analyse(const KktSystem<T>& kkt, programs::FaceEquations* const* equations) {
    const T size = find_residual(kkt, false);
    kkt.solve(step_.data());
    T sizes[2] = {};
    for (int node = 0; node < nodes_; ++node) {
      step_[node] = where(is_open(node), step_[node]);
      sizes[node >= dim_] = larger(sizes[node >= dim_], magnitude(step_[node]));
    }
    // The null space is a sum of one for the point and one for the multipliers.
    const auto is_primal = greater(stiffness_ * sizes[0], sizes[1]);
    for (int node = 0; node < nodes_; ++node) {
      step_[node] = where(node < dim_ ? is_primal : unless(is_primal), step_[node]);
    }
    kkt.multiply(step_.data(), product_.data());
    T image{}, on_inequalities{};
    for (int node = 0; node < nodes_; ++node) {
      const T entry = magnitude(product_[node] + own_[node] * step_[node]);
      const T is_inequality =
          gather<T>([&](int lane) { return equations[lane]->is_inequality[node]; });
      const T force = node < dim_ ? where(unless(is_open(node)), entry) : magnitude(step_[node]);
      image = larger(image, where(is_open(node), weight(node) * entry));
      on_inequalities = larger(on_inequalities, is_inequality * force);
    }
    const T length = select(is_primal, larger(stiffness_, kkt.curvature()) * sizes[0], sizes[1]);
    const T blur = kNull * length + where(is_primal, 2 * kkt.concavity() * sizes[0]);
    return {size, bits_of(greater(blur, image)), bits_of(is_primal),
            bits_of(greater(on_inequalities, kNegligible * length))};
  }

  // Takes the part along that null vector out of the right-hand side.
  void deflate(Mask<T> chosen) {
    T along{}, square{};
    for (int node = 0; node < nodes_; ++node) {
      along += step_[node] * right_[node], square += step_[node] * step_[node];
      if (node < dim_) along -= where(unless(is_open(node)), product_[node] * pinned_[node]);
    }
    for (int node = 0; node < nodes_; ++node) {
      right_[node] = select(chosen, right_[node] - along / square * step_[node], right_[node]);
    }
  }

  static constexpr double kNull = 1e-10;

  const int dim_, nodes_;
  Buffer<T> w_, right_, own_, product_, step_;
  Buffer<T> pinned_;  // where a bound puts each variable
  T stiffness_{}, size_{};
  bool is_refactored_ = false;
};

}  // namespace drpinn::conic

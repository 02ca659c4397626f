// Takes one group from its instances to its answers.
#pragma once

#include "conic/certificates.hpp"
#include "conic/reconciliation.hpp"

namespace drpinn::conic {

template <class T>
class GroupSolver {
 public:
  GroupSolver(const programs::Presolve* presolve, const Assembly* assembly)
      : presolve_(*presolve),
        assembly_(*assembly),
        search_(*presolve),
        instances_(kWidth<T>, programs::Instance(*presolve)),
        answer_(*presolve) {}

  void bind(const programs::Program& program) {
    program_ = &program;
    bound_ = 0;
  }

  struct Result {
    programs::Trouble trouble;
    LaneSet solved = 0, deferred = 0;
    bool is_factored = false;  // `kkt` is left with the factors of the solved lanes' faces
    Regularization<T> proximal{};
  };

  // `points` has one for each lane, and those from `count` on only fill it. On the `first` try, a
  // few lanes that need the path are deferred, to fill other groups.
  Result solve(KktSystem<T>& kkt, const Index* points, int count, bool first,
               const programs::Start& start, const programs::Answers& answers) {
    const programs::Program& program = *program_;
    const programs::Instance* read[kWidth<T>];
    programs::Verdict verdicts[kWidth<T>];
    kkt.load(program, points, search_.path.at.w.data(), search_.path.at.step.data());
    LaneSet lanes = 0;
    for (int lane = 0; lane < kWidth<T>; ++lane) {
      read[lane] = &instances_[smaller(lane, count - 1)];
      if (lane >= count) continue;
      if (lane >= bound_) instances_[bound_++].bind(program);
      verdicts[lane] = instances_[lane].read(points[lane]);
      if (kkt.cause(lane) != Cause::none)
        verdicts[lane] = programs::Verdict::invalid(kkt.cause(lane));
      if (!verdicts[lane].solved()) continue;
      lanes |= 1U << lane;
      verdicts[lane].status = programs::Status::inaccurate;
    }
    Result result;
    if (lanes != 0) {
      search_.problem.load(read, kkt, program.smoothing);
      search(kkt, lanes, first, start, answers, verdicts, result);
    }
    for (int lane = 0; lane < count; ++lane) {
      if (has(result.solved | result.deferred, lane)) continue;
      write_failure(program, points[lane], verdicts[lane].status, answers);
      result.trouble.note(points[lane], verdicts[lane]);
    }
    return result;
  }

  Index bytes() const { return search_.bytes() + kWidth<T> * instances_[0].bytes(); }

 private:
  void search(KktSystem<T>& kkt, LaneSet lanes, bool first, const programs::Start& start,
              const programs::Answers& answers, programs::Verdict* verdicts, Result& result) {
    const programs::Program& program = *program_;
    const Demands demands = {program.is_strict ? programs::kStrict : programs::kAcceptable,
                             program.leniency()};
    FaceSearch<T>& face = search_.face;
    Iterate<T>& at = search_.path.at;
    const auto reconcile = [&] {
      if (demands.leniency <= programs::kAcceptable || !may_clash(kkt)) return;
      reconcile_equalities(search_.problem, kkt, at, demands.leniency);
    };
    // Only of shared rows is it known beforehand that they are dependent.
    if (assembly_.is_shared) reconcile();
    face.reset();
    LaneSet exact = 0, settled = 0;
    if (first) exact = search_.try_directly(kkt, lanes, read_start(kkt, lanes, start), demands);
    if (2 * count_of(exact) >= kWidth<T>) result.deferred = lanes & ~exact;
    const LaneSet rest = lanes & ~(exact | result.deferred);
    std::unique_ptr<Certificates<T>> certificates;
    const auto diagnose = [&](LaneSet doubtful) {
      if (!certificates) certificates = std::make_unique<Certificates<T>>(presolve_, assembly_);
      const auto found =
          certificates->feasibility(search_.problem, kkt, doubtful, program.leniency());
      const LaneSet unbounded = certificates->unbounded(search_.problem, kkt, found.feasible);
      for_each_lane(found.empty | unbounded, [&](int lane) {
        verdicts[lane].status =
            has(unbounded, lane) ? programs::Status::unbounded : programs::Status::empty;
      });
      return found.empty | unbounded;
    };
    const auto settle = [&](LaneSet good) {
      if (program.is_strict) return;
      settled |= write(kkt, good, at.w.data(), at.step.data(), at.side.data(), answers);
    };
    if (rest != 0 && !assembly_.is_shared) reconcile();
    if (rest != 0) exact |= search_.solve(kkt, rest, demands, diagnose, settle);
    result.is_factored = answers.face && exact != 0 && (settled & ~exact) == 0;
    if (result.is_factored) {
      if (face.hold_tight(kkt) || (rest & ~exact) != 0)
        face.write_diagonal(kkt), face.factor(kkt, exact);
      result.proximal = face.proximal;
    }
    const LaneSet written = exact == 0 ? 0
                                       : write(kkt, exact, face.w.data(), face.forces.data(),
                                               face.side.data(), answers);
    result.solved = written | (settled & ~exact);
  }

  bool may_clash(const KktSystem<T>& kkt) const {
    std::size_t equalities = 0;
    for (int i = presolve_.dim; i < presolve_.springs; ++i)
      equalities += static_cast<int>(any(search_.problem.is_fixed(i)));
    return equalities > (kkt.has_independent_equalities() ? presolve_.equalities.size() : 1);
  }

  LaneSet read_start(const KktSystem<T>& kkt, LaneSet lanes, const programs::Start& start) {
    Iterate<T>& at = search_.path.at;
    LaneSet warm = 0;
    for_each_lane(lanes, [&](int lane) {
      if (!instances_[lane].read_start(start, answer_)) return;
      warm |= 1U << lane;
      for (int node = 0; node < presolve_.nodes; ++node) {
        lane_of(at.w[node], lane) =
            node < presolve_.dim ? answer_.point[node] : answer_.multipliers[node];
        lane_of(at.side[node], lane) = answer_.sides[node];
      }
    });
    for (int node = 0; warm != 0 && node < presolve_.nodes; ++node) {
      at.w[node] *= (node < presolve_.dim ? all<T>(1) : kkt.cost_scale()) / kkt.scale(node);
    }
    return warm;
  }

  // It overwrites the iterate's scratch, of which `forces` may be the step. Returns the lanes that
  // it wrote.
  LaneSet write(const KktSystem<T>& kkt, LaneSet lanes, const T* w, const T* forces, const T* sides,
                const programs::Answers& answers) {
    const Problem<T>& problem = search_.problem;
    T *point = search_.path.at.right.data(), *multipliers = search_.path.at.diagonal.data();
    const T inverse = 1 / kkt.cost_scale();
    T cost = 0.5 * kkt.quadratic_form(w, multipliers);
    for (int node = 0; node < problem.nodes; ++node) {
      const T scale = kkt.scale(node);
      point[node] = scale * w[node];
      multipliers[node] = inverse * (node < problem.dim ? forces[node] / scale : point[node]);
      if (node < problem.dim) cost += problem.p[node] * w[node];
    }
    // On the path every row with a limit is in the equations, and an equality always is.
    const T one = all<T>(1);
    const auto smooths = greater(problem.smoothing, T{});
    T* states = search_.path.at.product.data();
    for (int node = 0; node < problem.nodes; ++node) {
      const auto has_lower = is_finite(problem.lower[node]),
                 has_upper = is_finite(problem.upper[node]);
      const auto is_down =
          both(has_lower, either(greater(T{}, multipliers[node]), unless(has_upper)));
      const auto is_unmarked = both(problem.is_fixed(node), greater(one, magnitude(sides[node])));
      states[node] = select(either(smooths, is_unmarked),
                            select(is_down, -one, where(has_upper, one)), sides[node]);
    }
    for_each_lane(lanes, [&](int lane) {
      const programs::Instance& instance = instances_[lane];
      double *y = answer_.point.data(), *own = answer_.multipliers.data();
      programs::Side* own_sides = answer_.sides.data();
      for (int node = 0, dim = problem.dim, nodes = problem.nodes; node < nodes; ++node) {
        if (node < dim) y[node] = lane_of(point[node], lane);
        own[node] = lane_of(multipliers[node], lane);
        own_sides[node] = static_cast<programs::Side>(lane_of(states[node], lane));
      }
      answer_.cost = lane_of(cost * inverse, lane);
      if (!instance.write(answer_, answers)) lanes &= ~(1U << lane);
    });
    return lanes;
  }

  const programs::Presolve& presolve_;
  const Assembly& assembly_;
  const programs::Program* program_ = nullptr;
  Search<T> search_;
  std::vector<programs::Instance> instances_;
  int bound_ = 0;  // how many of them know this call's programme
  programs::NodeAnswer answer_;
};

}  // namespace drpinn::conic

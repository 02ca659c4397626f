// The dense engine: a dual active-set method, one programme at a time.
#pragma once

#include "dense/point_solver.hpp"
#include "programs/threads.hpp"

namespace drpinn::dense {

constexpr int kMostVariables = 2048;
constexpr Index kMostEntries = Index{1} << 25;

class Engine {
 public:
  Engine(const programs::Program& program, const programs::Presolve& presolve,
         std::vector<std::uint8_t> is_fixed)
      : shared_{presolve, Slots(presolve, std::move(is_fixed)), nullptr, nullptr},
        cost_(cost(presolve, shared_.slots)) {
    const Slots& slots = shared_.slots;
    if (presolve.are_rows_shared) {
      shared_.rows = std::make_unique<Rows>(slots);
      is_sound_ = shared_.rows->load(program, presolve, 0);
    }
    if (presolve.is_cost_shared) {
      shared_.coordinates = std::make_unique<Coordinates>(slots, presolve.is_cost_diagonal);
      is_sound_ = is_sound_ && shared_.coordinates->load(program, presolve, 0);
    }
    if (!is_sound_ || !slots.eliminates) return;
    std::vector<int> equalities = presolve.equalities;
    for (int& node : equalities) node = slots.node(node);
    shared_.coordinates->eliminate(*shared_.rows, equalities);
  }

  // Rough nanoseconds a point, if half the bounds and a quarter of the rows end up tight.
  static double cost(const programs::Presolve& presolve, const Slots& slots) {
    const double size = slots.free, rows = slots.rows;
    if (slots.dim > kMostVariables || rows * slots.width > kMostEntries) return kInfinity;
    const double equalities = smaller(static_cast<double>(presolve.equalities.size()), size);
    const double taken_out = slots.eliminates ? equalities : 0, count = size - taken_out;
    const double tight_rows = smaller(equalities - taken_out + (rows - equalities) / 4, count);
    const double steps = smaller(tight_rows + size / 2, 1.5 * count);
    const double held = slots.is_diagonal ? tight_rows : smaller(steps, count);
    double products =
        steps * (held * (count + held) + 6 * count) + 6 * (rows + 3 * taken_out) * size;
    if (!slots.is_diagonal) products += (presolve.is_cost_shared ? 6 : size / 2) * size * size;
    const double hinges = slots.nodes - slots.hinges;  // each may have to be passed, one by one
    return 300 + 10 * hinges * hinges + 60 * steps + products / 15;
  }

  // The points that it gives up are added to `left`.
  programs::Trouble minimize(const programs::Program& program, const programs::Start& start,
                             const programs::Answers& answers, std::vector<Index>& left) const {
    std::vector<std::uint8_t> is_left(program.points, static_cast<std::uint8_t>(!is_sound_));
    std::unique_ptr<Precedent> precedent;
    const auto solve = [&](PointSolver& solver, Index point, programs::Trouble& own) {
      const programs::Verdict verdict = solver.solve(point, start, precedent.get(), answers);
      if (verdict.status == programs::Status::inaccurate) {
        is_left[point] = 1;
      } else if (!verdict.solved()) {
        write_failure(program, point, verdict.status, answers);
        own.note(point, verdict);
      }
      return verdict.solved();
    };
    // The first point goes alone, so that what the others start from does not depend on the
    // threads.
    const bool leads =
        program.points >= 8 && !start.point.given && shared_.rows && shared_.coordinates;
    const Index first = leads ? 1 : 0;
    programs::Trouble trouble = for_each_point(
        program, first, [&](PointSolver& solver, Index point, programs::Trouble& own) {
          if (solve(solver, point, own)) precedent = solver.precedent();
        });
    trouble.note(for_each_point(program, program.points - first,
                                [&](PointSolver& solver, Index k, programs::Trouble& own) {
                                  solve(solver, first + k, own);
                                }));
    for (Index point = 0; point < program.points; ++point) {
      if (is_left[point] != 0) left.push_back(point);
    }
    return trouble;
  }

  // It leaves those of the `points` that it gives up.
  void solve_faces(const programs::Program& program, const programs::FaceSolve& job,
                   std::vector<Index>& points) const {
    for_each_point(program, static_cast<Index>(points.size()),
                   [&](PointSolver& solver, Index k, programs::Trouble& /*trouble*/) {
                     if (solver.solve_face(points[k], job)) points[k] = -1;
                   });
    points.erase(std::remove(points.begin(), points.end(), -1), points.end());
  }

  Index bytes() const {
    return (shared_.rows ? shared_.rows->bytes() : 0) + solvers_.bytes() +
           (shared_.coordinates ? shared_.coordinates->bytes() : 0);
  }

 private:
  template <class Solve>
  programs::Trouble for_each_point(const programs::Program& program, Index count,
                                   Solve solve) const {
    return for_each_item(is_sound_ ? count : 0, program.threads, cost_, [&](auto next) {
      auto solver = solvers_.take(&shared_);
      solver->bind(program);
      programs::Trouble trouble;
      for (Index k = 0; (k = next()) >= 0;) solve(*solver, k, trouble);
      solvers_.give_back(std::move(solver));
      return trouble;
    });
  }

  Shared shared_;
  const double cost_;
  bool is_sound_ = true;  // otherwise the sparse engine finds what is wrong
  mutable Pool<PointSolver> solvers_;
};

}  // namespace drpinn::dense

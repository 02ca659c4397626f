#include "conic/engine.hpp"

#include <stdexcept>
#include <string>
#include <utility>

#include "conic/face_solve.hpp"
#include "conic/group_solver.hpp"
#include "programs/threads.hpp"

namespace drpinn::conic {

using programs::Program;
using programs::Trouble;

namespace {

// A group costs about as much as this many programmes alone.
constexpr Index kFewestInLanes = 3;
constexpr Index kMostGroupBytes = Index{1} << 30, kMostFactorBytes = Index{1} << 30;

template <class T>
struct Group {
  Index points[kWidth<T>];
  int count = 0;
  LaneSet solved = 0, deferred = 0;
  std::unique_ptr<KktSystem<T>> kkt;  // null unless it holds the faces' factors
  Regularization<T> proximal{};
};

template <class T>
struct Backward {
  Backward(const programs::Presolve* presolve)
      : solver(presolve->dim, presolve->nodes),
        problem(*presolve),
        equations(kWidth<T>, programs::FaceEquations(*presolve)) {}
  Index bytes() const { return 2 * solver.bytes() + problem.bytes(); }

  FaceSolver<T> solver;
  Problem<T> problem;
  std::vector<programs::FaceEquations> equations;
};

template <class T>
struct Workspaces {
  Pool<GroupSolver<T>> forward;
  Pool<Backward<T>> backward;
  Pool<KktSystem<T>> systems;
  Index bytes() const { return forward.bytes() + backward.bytes() + systems.bytes(); }
};

template <class T>
void add_groups(const Index* first, const Index* last, std::vector<Group<T>>& groups) {
  for (; first < last; first += groups.back().count) {
    Group<T>& group = groups.emplace_back();
    group.count = static_cast<int>(smaller<Index>(kWidth<T>, last - first));
    for (int lane = 0; lane < kWidth<T>; ++lane) {
      group.points[lane] = first[smaller(lane, group.count - 1)];
    }
  }
}

// One pass over the groups that have been added since the last.
struct Pass {
  const Program& program;
  const programs::Start& start;
  const programs::Answers& answers;
  bool keeps;
  bool is_first = true;
};

}  // namespace

struct Engine::Parts {
  Parts(const Program& program, const programs::Presolve& presolve)
      : presolve(presolve), assembly(program, presolve) {
    if (!assembly.symbolic) {
      throw std::length_error("the programme's factor would have over " +
                              std::to_string(kMostFactorEntries) + " entries, which is the limit");
    }
    if (!assembly.is_shared) return;
    KktSystem<double> system(&assembly, nullptr);
    const Buffer<double> first(assembly.nodes), second(assembly.nodes);
    const Index point = 0;
    system.load(program, &point, first.data(), second.data());
    const bool are_independent =
        program.leniency() > programs::kAcceptable && !clash_at_random(system);
    shared = std::make_unique<KktValues<double>>(system.release_values());
    shared->has_independent_equalities = are_independent;
  }

  // Whether the equalities are dependent, so that rounded limits must be reconciled in each call.
  bool clash_at_random(KktSystem<double>& system) const {
    Problem<double> problem(presolve);
    Iterate<double> scratch(presolve.nodes);
    fill(problem.lower.data(), -kInfinity, presolve.nodes);
    fill(problem.upper.data(), kInfinity, presolve.nodes);
    for (const int node : presolve.equalities)
      problem.lower[node] = problem.upper[node] = 2 + sin(1.0 * node * node);
    return reconcile_equalities(problem, system, scratch, 0) != 0;
  }

  Index factor_entries() const { return assembly.symbolic->entries(); }

  // Groups in lanes, and then the few points that are left.
  void divide(const std::vector<Index>& points, Factors& into) const;

  template <class T>
  Trouble minimize(const Pass& pass, std::vector<Group<T>>& groups, Index done,
                   Workspaces<T>& spaces) const {
    const Program& program = pass.program;
    const Index most_kept =
        pass.keeps ? kMostFactorBytes / (factor_entries() * Index{sizeof(T)}) : 0;
    return for_each_item(groups.size() - done, program.threads, cost() * kLanes, [&](auto next) {
      auto solver = spaces.forward.take(&presolve, &assembly);
      solver->bind(program);
      std::unique_ptr<KktSystem<T>> kkt;
      Trouble trouble;
      for (Index number = 0; (number = next()) >= 0;) {
        [[maybe_unused]] const FlushToZero flushing;
        Group<T>& group = groups[done + number];
        if (!kkt) kkt = spaces.systems.take(&assembly, shared.get());
        const auto result =
            solver->solve(*kkt, group.points, group.count, pass.is_first, pass.start, pass.answers);
        trouble.note(result.trouble);
        group.solved = result.solved, group.deferred = result.deferred,
        group.proximal = result.proximal;
        if (result.is_factored && done + number < most_kept) group.kkt.swap(kkt);
      }
      if (kkt) spaces.systems.give_back(std::move(kkt));
      spaces.forward.give_back(std::move(solver));
      return trouble;
    });
  }

  template <class T>
  Trouble solve_faces(const Program& program, const programs::FaceSolve& job,
                      std::vector<Group<T>>& groups, Workspaces<T>& spaces) const {
    return for_each_item(groups.size(), program.threads, cost(), [&](auto next) {
      auto space = spaces.backward.take(&presolve);
      Trouble trouble;
      for (Index number = 0; (number = next()) >= 0;) {
        [[maybe_unused]] const FlushToZero flushing;
        solve_group(program, job, groups[number], *space, spaces, trouble);
      }
      spaces.backward.give_back(std::move(space));
      return trouble;
    });
  }

  template <class T>
  void solve_group(const Program& program, const programs::FaceSolve& job, Group<T>& group,
                   Backward<T>& space, Workspaces<T>& spaces, Trouble& trouble) const {
    if (group.solved == 0) return;
    programs::FaceEquations* equations[kWidth<T>];
    Index points[kWidth<T>];
    int stand_in = 0;
    for_each_lane(group.solved, [&](int lane) {
      space.equations[stand_in = lane].read(program, job, group.points[lane]);
    });
    for (int lane = 0; lane < kWidth<T>; ++lane) {
      const int from = has(group.solved, lane) ? lane : stand_in;
      equations[lane] = &space.equations[from], points[lane] = group.points[from];
    }
    std::unique_ptr<KktSystem<T>> fresh;
    if (!group.kkt) fresh = spaces.systems.take(&assembly, shared.get());
    KktSystem<T>& kkt = fresh ? *fresh : *group.kkt;
    Regularization<T> proximal = group.proximal;
    if (fresh) kkt.load(program, points, space.problem.lower.data(), space.problem.upper.data());
    space.solver.load(kkt, equations);
    if (fresh) {
      proximal = regularization(kkt, sizes_of(program, job.answers, points, equations, kkt),
                                kFlatFaceShare);
      space.solver.factor(kkt, proximal);
    }
    Cause causes[kWidth<T>] = {};
    space.solver.solve(kkt, proximal, group.solved, equations, job, causes);
    space.solver.unload(kkt, group.solved, equations);
    for_each_lane(group.solved, [&](int lane) {
      equations[lane]->write(program, points[lane]);
      if (causes[lane] != Cause::none)
        trouble.note(points[lane], programs::Verdict::invalid(causes[lane]));
    });
    if (fresh) spaces.systems.give_back(std::move(fresh));
  }

  // Only their ratio matters, which is a stiffness.
  template <class T>
  Sizes<T> sizes_of(const Program& program, const programs::Answers& answers, const Index* points,
                    programs::FaceEquations* const* equations, const KktSystem<T>& kkt) const {
    T point{}, gradient{};
    for (int j = 0; j < program.dim; ++j) {
      const T y =
          gather<T>([&](int lane) { return answers.point[points[lane] * program.dim + j]; });
      const T p = gather<T>([&](int lane) {
        return equations[lane]->compliance[j] == 0 ? 0 : program.p.at(points[lane])[j];
      });
      point = larger(point, magnitude(y) / kkt.scale(j));
      gradient = larger(gradient, magnitude(p) * kkt.scale(j) * kkt.cost_scale());
    }
    const T slope = larger(where(greater(point, T{}), gradient / point), kkt.curvature());
    const T stiffness = select(greater(slope, T{}), slope, all<T>(1));
    return {all<T>(1), stiffness, stiffness};
  }

  double cost() const {
    const double entries = static_cast<double>(factor_entries()) + assembly.values();
    return Engine::cost(assembly.nodes, entries, assembly.symbolic->multiplications);
  }

  const programs::Presolve& presolve;
  const Assembly assembly;
  std::unique_ptr<KktValues<double>> shared;
  mutable Workspaces<Register> in_lanes;
  mutable Workspaces<double> alone;
};

struct Engine::Factors {
  explicit Factors(const Parts& parts) : parts(parts) {}
  Factors(const Factors&) = delete;
  Factors& operator=(const Factors&) = delete;
  ~Factors() {
    for (auto& group : in_lanes) {
      if (group.kkt) parts.in_lanes.systems.give_back(std::move(group.kkt));
    }
    for (auto& group : alone) {
      if (group.kkt) parts.alone.systems.give_back(std::move(group.kkt));
    }
  }

  const Parts& parts;
  std::vector<Group<Register>> in_lanes;
  std::vector<Group<double>> alone;
  std::mutex in_use;
};

void Engine::Parts::divide(const std::vector<Index>& points, Factors& into) const {
  const auto count = static_cast<Index>(points.size());
  const Index group_bytes =
      (factor_entries() + 30 * Index{assembly.nodes}) * Index{sizeof(Register)};
  const Index rest = count % kLanes < smaller<Index>(kFewestInLanes, kLanes) ? count % kLanes : 0;
  const Index* split = points.data() + (group_bytes > kMostGroupBytes ? 0 : count - rest);
  add_groups(points.data(), split, into.in_lanes);
  add_groups(split, points.data() + count, into.alone);
}

Engine::Engine(const Program& program, const programs::Presolve& presolve)
    : parts_(std::make_unique<Parts>(program, presolve)) {}

Engine::~Engine() = default;

Trouble Engine::minimize(const Program& program, const programs::Start& start,
                         const programs::Answers& answers, const std::vector<Index>& points,
                         KeptFactors* kept) const {
  const Parts& parts = *parts_;
  const auto factors = std::make_shared<Factors>(parts);
  Trouble trouble;
  Pass pass{program, start, answers, kept != nullptr};
  for (std::vector<Index> left = points; !left.empty(); pass.is_first = false) {
    const auto in_lanes = static_cast<Index>(factors->in_lanes.size());
    const auto alone = static_cast<Index>(factors->alone.size());
    parts.divide(left, *factors);
    trouble.note(parts.minimize(pass, factors->in_lanes, in_lanes, parts.in_lanes));
    trouble.note(parts.minimize(pass, factors->alone, alone, parts.alone));
    left.clear();
    for (Group<Register>& group : factors->in_lanes) {
      for_each_lane(std::exchange(group.deferred, 0),
                    [&](int lane) { left.push_back(group.points[lane]); });
    }
  }
  if (kept) *kept = factors;
  return trouble;
}

Trouble Engine::solve_faces(const Program& program, const programs::FaceSolve& job,
                            const std::vector<Index>& points, Factors* kept) const {
  const Parts& parts = *parts_;
  // Two threads may run one graph's backward pass at once.
  const auto lock =
      kept ? std::unique_lock(kept->in_use, std::try_to_lock) : std::unique_lock<std::mutex>();
  Factors fresh(parts);
  if (!lock) {
    std::vector<Index> solved;
    std::copy_if(points.begin(), points.end(), std::back_inserter(solved),
                 [&](Index point) { return job.answers.is_solved(point); });
    parts.divide(solved, fresh);
    for (auto& group : fresh.in_lanes) group.solved = (1U << group.count) - 1;
    for (auto& group : fresh.alone) group.solved = 1;
  }
  Factors& factors = lock ? *kept : fresh;
  Trouble trouble = parts.solve_faces(program, job, factors.in_lanes, parts.in_lanes);
  trouble.note(parts.solve_faces(program, job, factors.alone, parts.alone));
  return trouble;
}

double Engine::cost() const { return parts_->cost(); }

Index Engine::bytes() const {
  const Index shared =
      parts_->shared ? bytes_of(parts_->shared->entries, parts_->shared->scale) : 0;
  return parts_->assembly.bytes() + shared + parts_->in_lanes.bytes() + parts_->alone.bytes();
}

}  // namespace drpinn::conic

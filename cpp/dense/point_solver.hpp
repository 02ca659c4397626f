// Solves one programme: rounds of the dual active-set method, each from the residuals of the given
// data. With a singular Q the rounds are proximal steps, and otherwise they are refinement.
#pragma once

#include "dense/dual_search.hpp"
#include "programs/farkas.hpp"
#include "programs/instance.hpp"

namespace drpinn::dense {

// What the points share. Where they do not, it is null.
struct Shared {
  const programs::Presolve& presolve;
  Slots slots;
  std::unique_ptr<Rows> rows;
  std::unique_ptr<Coordinates> coordinates;
};

// Another point's answer. Where p is the same and only limits differ, it is a good start.
struct Precedent {
  std::vector<double> p;
  programs::NodeAnswer answer;
};

class PointSolver {
 public:
  explicit PointSolver(const Shared* shared);

  // Before the first point of each call.
  void bind(const programs::Program& program);
  // It writes the answer if that is solved. Inaccurate means only that this engine gives up.
  programs::Verdict solve(Index point, const programs::Start& start, const Precedent* precedent,
                          const programs::Answers& answers);
  // After a solve. It is null unless the answers are unique, so that no start can change them.
  std::unique_ptr<Precedent> precedent() const;
  // False if it gives up.
  bool solve_face(Index point, const programs::FaceSolve& job);

  Index bytes() const;

 private:
  bool load_matrices(Index point);
  void choose_ease(double stiffness, double share);
  double linear_stiffness() const;
  void begin(bool is_warm);  // from `answer_`
  void try_to_hold(int node, Side side);
  void lift();
  void find_gradient();
  double least_size() const;
  double measure_errors(double least_size, bool with_open_nodes);
  double terms_of(int node) const;
  void prepare_step();
  bool proves_empty();
  void hold_tight();
  bool can_follow(const programs::NodeAnswer& other) const;
  void collect_answer();

  const programs::Presolve& presolve_;
  const Slots& slots_;
  const std::unique_ptr<Rows> own_rows_;
  const std::unique_ptr<Coordinates> own_coordinates_;
  const Rows& rows_;
  const Coordinates& coordinates_;
  const programs::Program* program_ = nullptr;
  DualSearch search_;
  WorkingSet& set_;
  programs::Instance instance_;
  bool is_instance_bound_ = false;
  programs::NodeAnswer answer_;
  programs::FaceEquations equations_;
  Buffer<double> p_, curved_, gradient_, terms_;  // `curved_` is Q y
  Buffer<double> reduced_, excess_, weights_;
  std::vector<int> picks_;
  double curvature_ = 0;  // the largest, or that which stands in for it
};

}  // namespace drpinn::dense

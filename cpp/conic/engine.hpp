// The sparse engine: one ordering for a batch, and one programme in each SIMD lane.
#pragma once

#include "conic/assembly.hpp"
#include "programs/instance.hpp"

namespace drpinn::conic {

class Engine {
 public:
  // Throws std::length_error if the factor would be too large.
  Engine(const programs::Program& program, const programs::Presolve& presolve);
  ~Engine();

  // The factors of some answers' faces. They must not outlive their engine.
  struct Factors;
  using KeptFactors = std::shared_ptr<Factors>;

  // Writes an answer or a failure for each of the points.
  programs::Trouble minimize(const programs::Program& program, const programs::Start& start,
                             const programs::Answers& answers, const std::vector<Index>& points,
                             KeptFactors* kept) const;

  // With `kept` factors it solves for their points, and otherwise for those given.
  programs::Trouble solve_faces(const programs::Program& program, const programs::FaceSolve& job,
                                const std::vector<Index>& points, Factors* kept) const;

  // Rough nanoseconds for a point in a full group.
  double cost() const;
  static double cost(int nodes, double entries, double multiplications) {
    return 300 + 30.0 * nodes + 2 * entries + 0.4 * multiplications;
  }
  Index bytes() const;

  struct Parts;

 private:
  std::unique_ptr<Parts> parts_;
};

}  // namespace drpinn::conic

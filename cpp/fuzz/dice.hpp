// What the parts of the fuzzer share.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#include "kernels/vectors.hpp"

namespace drpinn {

using Numbers = std::vector<double>;

class Dice {
 public:
  explicit Dice(unsigned seed) : engine_(seed) {}

  int between(int low, int high) { return std::uniform_int_distribution<>(low, high)(engine_); }

  // Small integers give ties, repeats and flat sets; hostile values give everything else.
  Numbers numbers(Index count, bool hostile) {
    constexpr double kOdd[] = {NAN,      kInfinity, -kInfinity, DBL_MAX,
                               -DBL_MAX, DBL_MIN,   5e-324,     -0.0};
    const bool lattice = between(0, 1) == 1;
    const double scale = hostile ? std::pow(10.0, 50 * between(-6, 6)) : 1;
    Numbers values(count);
    for (double& value : values) {
      value = scale * (lattice ? between(-2, 2) : std::normal_distribution<>()(engine_));
    }
    if (hostile && count > 0 && between(0, 1) == 1) {
      values[between(0, static_cast<int>(count) - 1)] = kOdd[between(0, 7)];
    }
    return values;
  }

 private:
  std::mt19937 engine_;
};

inline void require(bool holds, const char* what, unsigned seed) {
  if (holds) return;
  std::fprintf(stderr, "fuzz: %s, seed %u\n", what, seed);
  std::exit(1);
}

// Returns whether the sets were accepted.
bool fuzz_projection(unsigned seed);
// Returns whether any programme was solved.
bool fuzz_program(unsigned seed);

}  // namespace drpinn

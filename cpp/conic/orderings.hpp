// Orders of elimination. Each lists the node that is eliminated at each step.
#pragma once

#include "conic/symbolic.hpp"

namespace drpinn::conic {

// Approximate minimum degree.
std::vector<int> minimum_degree_order(const Pattern& pattern);

// First the variables that Q does not couple, as the normal equations do, and then the rest by
// minimum degree. That keeps dense blocks whole, such as the stages of a control problem. It is
// empty unless there are such blocks, and they take fewer than `most` multiplications.
std::vector<int> variables_first_order(const Pattern& pattern, int variables, double most);

}  // namespace drpinn::conic

// The kinds of native set, and a table of what the drivers need to know of each.
#pragma once

#include "kernels/common.hpp"

namespace drpinn {

// ops/kinds.py names these, in this order.
enum class Kind : std::uint8_t {
  polytope,
  polytope_weights,  // also finds the weights of interior points
  ellipsoid,
  polyhedron,
  polyhedron_or_nan,
  zonotope,
  simplex,
  l1_ball,
  box,
  ball,
  cone,
  intersection,
  intersection_or_nan,
  intersection_or_nearest,
  count
};

// What the numbers of a set are, which also says how a test may draw them.
enum class Family : std::uint8_t {
  vertices,
  generators,   // a matrix, and bounds on what it multiplies
  constraints,  // those that `part` lists in kernels/parts.hpp
  bounds,
  size  // a radius, a total or semi-axes, perhaps with a place; or nothing at all
};

struct Traits {
  Kind kind;
  Family family;
  bool reads_float32;  // rows that differ by point are not widened beforehand
  OnEmpty on_empty;
};

DR_FN constexpr Traits traits_of(Kind kind) {
  constexpr Traits kTable[] = {
      {Kind::polytope, Family::vertices, true, OnEmpty::fail},
      {Kind::polytope_weights, Family::vertices, true, OnEmpty::fail},
      {Kind::ellipsoid, Family::size, true, OnEmpty::fail},
      {Kind::polyhedron, Family::constraints, false, OnEmpty::fail},
      {Kind::polyhedron_or_nan, Family::constraints, false, OnEmpty::nan},
      {Kind::zonotope, Family::generators, false, OnEmpty::fail},
      {Kind::simplex, Family::size, true, OnEmpty::fail},
      {Kind::l1_ball, Family::size, true, OnEmpty::fail},
      {Kind::box, Family::bounds, true, OnEmpty::fail},
      {Kind::ball, Family::size, true, OnEmpty::fail},
      {Kind::cone, Family::size, true, OnEmpty::fail},
      {Kind::intersection, Family::constraints, false, OnEmpty::fail},
      {Kind::intersection_or_nan, Family::constraints, false, OnEmpty::nan},
      {Kind::intersection_or_nearest, Family::constraints, false, OnEmpty::relax},
  };
  static_assert(sizeof kTable / sizeof(Traits) == static_cast<std::size_t>(Kind::count));
  return kTable[static_cast<int>(kind)];
}

constexpr bool is_in_order(int from = 0) {
  const auto kind = static_cast<Kind>(from);
  return kind == Kind::count || (traits_of(kind).kind == kind && is_in_order(from + 1));
}
static_assert(is_in_order(), "each kind's traits stand at its place in the table");

DR_FN bool is_intersection(Kind kind) { return traits_of(kind).family == Family::constraints; }

}  // namespace drpinn

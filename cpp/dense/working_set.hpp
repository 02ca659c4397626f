// The constraints that are held, with their multipliers, in the coordinates u of matrices.hpp.
//
// Where those are the variables themselves, a held bound is no row of the Gram matrix: its variable
// just has no `give`. So hundreds of bounds cost little more than none.
#pragma once

#include "dense/inverse_factor.hpp"

namespace drpinn::dense {

using programs::kBeyond;
using programs::kFree;
using programs::kHeld;
using programs::Side;

class WorkingSet {
 public:
  WorkingSet(const Slots& slots, const Rows& rows, const Coordinates& coordinates)
      : stride(coordinates.stride),
        lower(slots.nodes),
        upper(slots.nodes),
        softness(slots.nodes),
        multiplier(slots.nodes),
        side(slots.nodes),
        ease(stride),
        give(stride),
        bound_side(stride),
        remainder(stride),
        direction(stride),
        least(slots.nodes),
        most(slots.nodes),
        slots_(slots),
        rows_(rows),
        coordinates_(coordinates),
        capacity_(smaller(slots.is_diagonal ? slots.rows : slots.nodes,
                          coordinates.count + slots.hinges - slots.springs)),
        factor_(capacity_),
        rates_(padded(capacity_ + 1)),
        products_(padded(capacity_ + 1)),
        normals_(slots.is_diagonal ? 0 : Index{slots.nodes} * stride),
        squares_(slots.nodes) {
    held.reserve(capacity_);
    fill(ease.data(), 1.0, stride);
    forget_normals();
  }

  // After the matrices or `ease` have changed.
  void forget_normals() { fill(squares_.data(), -1.0, slots_.nodes); }

  void clear() {
    held.clear();
    factor_.clear();
    fill(multiplier.data(), 0.0, slots_.nodes);
    fill(side.data(), kFree, slots_.nodes);
    fill(bound_side.data(), 0.0, stride);
    copy(ease.data(), give.data(), stride);
  }

  bool is_fixing(int node) const { return slots_.is_diagonal && node < slots_.width; }
  bool is_hinge(int node) const { return node >= slots_.hinges; }
  double compliance(int node) const {
    return node >= slots_.springs && node < slots_.hinges ? softness[node] : 0;
  }
  double limit(int node) const { return side[node] > 0 ? upper[node] : lower[node]; }

  struct Range {
    double least, most;
  };
  // Of the multiplier of a node that is held on that side.
  Range range_at(int node, Side at) const {
    const double cap = is_hinge(node) ? softness[node] : kInfinity;
    const bool is_equality = lower[node] == upper[node];
    return {is_equality || at < 0 ? -cap : 0, is_equality || at > 0 ? cap : 0};
  }

  int size() const { return factor_.size(); }

  // Those of nodes that have been prepared.
  RowsOf normals(const int* nodes) const {
    return slots_.is_diagonal ? rows_.picked(nodes) : RowsOf{normals_.data(), stride, nodes};
  }
  const double* normal(int node) const { return normals(&node)(0); }

  // Brings a node's normal into the coordinates, once. Returns about its squared length there.
  double prepare(int node) {
    if (is_fixing(node)) return ease[node];
    if (squares_[node] >= 0) return squares_[node];
    const double* spread = slots_.is_diagonal ? ease.data() : coordinates_.inverse_diagonal.data();
    if (node < slots_.width) {
      copy(coordinates_.basis()(node), &normals_[Index{node} * stride], stride);
      return squares_[node] = spread[node];
    }
    const double* row = rows_.of(node);
    if (!slots_.is_diagonal) {
      double* out = &normals_[Index{node} * stride];
      fill(out, 0.0, stride);
      long_combine(out, 1, row, slots_.free, coordinates_.basis(), stride);
    }
    double square = 0;
    DR_SUM(square)
    for (int j = 0; j < slots_.free_width; ++j) square += spread[j] * row[j] * row[j];
    return squares_[node] = square;
  }

  // For a unit of this node's multiplier: the held rows' multipliers fall by `rates`, the held
  // bounds' by `remainder`, u by `direction`, and its own value by the result. That is zero if it
  // depends on what is held.
  double direct(int node) {
    const double square = prepare(node), own = compliance(node);
    if (is_fixing(node)) {
      fill(remainder.data(), 0.0, stride);
      remainder[node] = 1;
      gather_column(node, give[node]);
    } else {
      copy(normal(node), remainder.data(), stride);
      measure_remainder();
    }
    factor_.solve(products_.data());
    copy(factor_.solution.data(), rates_.data(), padded(size() + 1));
    double height = subtract(own);
    if (height < kRefinedBelow * square && size() > 0) height = refine(own);
    const bool has_room = is_fixing(node) || size() < capacity_;
    return has_room && height > kDependent * square ? height : 0;
  }

  // The same from the products alone, which is enough to hold a row that is clearly independent.
  double measure(int node) {
    const double square = prepare(node);
    if (is_fixing(node) || size() == capacity_) return direct(node);
    copy(normal(node), remainder.data(), stride);
    measure_remainder();
    factor_.solve(products_.data());
    const double whole = dot(remainder.data(), direction.data(), stride) + compliance(node);
    const double height = whole - dot(factor_.half.data(), factor_.half.data(), size());
    return height > kRefinedBelow * larger(whole, square) ? height : direct(node);
  }

  const double* rates() const { return rates_.data(); }

  // After `direct` or `measure`.
  void hold(int node, Side at, double height) {
    side[node] = at;
    if (!is_fixing(node)) {
      const Range range = range_at(node, at);
      least[size()] = range.least, most[size()] = range.most;
      return held.push_back(node), factor_.append(height);
    }
    if (size() > 0) factor_.fix(height);
    give[node] = 0;
    bound_side[node] = lower[node] == upper[node] ? 0 : at;
  }

  void release(int node) {
    side[node] = kFree, multiplier[node] = 0;
    if (is_fixing(node)) {
      give[node] = ease[node], bound_side[node] = 0;
      gather_column(node, ease[node]);
      if (size() > 0) factor_.solve(products_.data()), factor_.unfix(ease[node]);
      return;
    }
    const auto place = std::find(held.begin(), held.end(), node);
    factor_.remove(static_cast<int>(place - held.begin()));
    least[place - held.begin()] = least[size()], most[place - held.begin()] = most[size()];
    *place = held.back();
    held.pop_back();
  }

  // Newton's step on what is held. `gradient` is the Lagrangian's, and `excess` says how far each
  // held row is from its limit; both are zero afterwards. It adds to the multipliers and to u.
  void correct(double* gradient, double* excess, double* u) {
    copy(gradient, remainder.data(), stride);
    measure_remainder();
    for (int j = 0; j < size(); ++j) products_[j] -= excess[j], excess[j] = 0;
    factor_.solve(products_.data());
    copy(factor_.solution.data(), rates_.data(), size());
    subtract(0);
    move(1, u);
    fill(gradient, 0.0, stride);
  }

  // Takes `step` times the last direction.
  void move(double step, double* u) {
    for (int j = 0; j < size(); ++j) multiplier[held[j]] -= step * rates_[j];
    add_scaled(u, -step, direction.data(), stride);
    if (!slots_.is_diagonal) return;
    for (int j = 0; j < stride; j += kLanes) {
      const auto is_free = greater(load(&give[j]), Register{});
      const Register fall = select(is_free, Register{}, step * load(&remainder[j]));
      store(load(&multiplier[j]) - fall, &multiplier[j]);
    }
  }

  Index bytes() const { return factor_.bytes() + bytes_of(normals_) + 6 * bytes_of(lower); }

  const int stride;
  // Of each node. `softness` is a spring's compliance, and the cap on a hinge's multiplier.
  Buffer<double> lower, upper, softness, multiplier;
  Buffer<Side> side;
  // Of each coordinate: the inverse of its curvature; that, or zero if it is held; and the sign
  // that its multiplier must have.
  Buffer<double> ease, give, bound_side;
  Buffer<double> remainder, direction;
  Buffer<double> least, most;  // the range of each held row's multiplier
  std::vector<int> held;       // the rows of the Gram matrix

 private:
  static constexpr double kRefinedBelow = 1e-5, kDependent = 1e-18;

  void gather_column(int variable, double times) {
    for (int j = 0; j < size(); ++j) products_[j] = times * rows_.of(held[j])[variable];
  }

  void measure_remainder() {
    for (int j = 0; j < stride; ++j) direction[j] = give[j] * remainder[j];
    picked_products(normals(held.data()), size(), direction.data(), stride, products_.data());
  }

  // Takes the last solution's combination of the held rows from the remainder.
  double subtract(double height) {
    long_combine(remainder.data(), -1, factor_.solution.data(), size(), normals(held.data()),
                 stride);
    Register sum{};
    for (int j = 0; j < stride; j += kLanes) {
      const Register left = load(&remainder[j]), moved = load(&give[j]) * left;
      store(moved, &direction[j]);
      sum += left * moved;
    }
    for (int j = 0; slots_.springs < slots_.hinges && j < size(); ++j) {
      height += compliance(held[j]) * rates_[j] * rates_[j];
    }
    return height + sum_of_lanes(sum);
  }

  // A second pass, where the first has cancelled. It leaves the factor's vectors for the sum.
  double refine(double own) {
    kept_.assign(factor_.half.data(), factor_.half.data() + size());
    measure_remainder();
    for (int j = 0; j < size(); ++j) products_[j] -= compliance(held[j]) * rates_[j];
    factor_.solve(products_.data());
    add_scaled(rates_.data(), 1, factor_.solution.data(), size());
    const double height = subtract(own);
    add_scaled(factor_.half.data(), 1, kept_.data(), size());
    copy(rates_.data(), factor_.solution.data(), size());
    return height;
  }

  const Slots& slots_;
  const Rows& rows_;
  const Coordinates& coordinates_;
  const int capacity_;
  InverseFactor factor_;
  Buffer<double> rates_, products_;
  Buffer<double> normals_, squares_;  // of each node; a negative square is not yet prepared
  std::vector<double> kept_;
};

}  // namespace drpinn::dense

// Goldfarb and Idnani's dual active-set method, with rows brought in as they are needed: it watches
// a pool of those that were found violated, and measures all of them only when the pool holds.
#pragma once

#include "dense/pricing.hpp"
#include "dense/working_set.hpp"

namespace drpinn::dense {

class DualSearch {
 public:
  enum class End : std::uint8_t { optimal, blocked, lost };

  DualSearch(const Slots& slots, const Rows& rows, const Coordinates& coordinates)
      : set(slots, rows, coordinates),
        pricing(slots, rows),
        y(slots.width),
        reach(slots.width),
        slots_(slots),
        rows_(rows),
        coordinates_(coordinates),
        own_u_(set.stride),
        u_(slots.is_diagonal ? y.data() : own_u_.data()),
        status_(slots.nodes),
        values_(slots.nodes),
        weights_(slots.nodes) {}

  void clear() {
    set.clear();
    pool_.clear();
    beyond.clear();
    fill(own_u_.data(), 0.0, set.stride);
    fill(status_.data(), kUnseen, slots_.nodes);
    fill(reach.data(), 0.0, slots_.width);
    steps_ = 0, noise_share = kNoise / 4;
  }

  // Takes the Newton step on what is held, and lets go of what then pulls the wrong way.
  void restore(double* gradient, double* excess) {
    for (bool changes = true; changes;) {
      set.correct(gradient, excess, u_);
      changes = false;
      for (int place = set.size() - 1; place >= 0; --place) {
        const int node = set.held[place];
        const double before = set.multiplier[node];
        const double least = set.least[place], most = set.most[place];
        if (before >= least && before <= most) continue;
        let_go(node, before > most ? most : least);
        add_scaled(gradient, set.multiplier[node] - before, set.normal(node), set.stride);
        changes = true;
      }
      for (int j = 0; slots_.is_diagonal && j < slots_.free; ++j) {
        if (!(set.bound_side[j] * set.multiplier[j] < 0)) continue;
        gradient[j] -= set.multiplier[j];
        set.release(j);
        changes = true;
      }
    }
  }

  void correct(double* gradient, double* excess) {
    set.correct(gradient, excess, u_);
    update_point();
  }

  // Until every row holds, or the node `blocker` cannot be made to. The set's `rates` then say why.
  End run() {
    for (;;) {
      if (!price_all()) return clip_multipliers(), size < kInfinity ? End::optimal : End::lost;
      if (++steps_ > most_steps()) return End::lost;
      for (int node = 0; (node = most_violated()) >= 0;) {
        if (const End end = enforce(node); end != End::optimal) return update_point(), end;
      }
    }
  }

  // Of a node that is not held. With a multiplier it is a hinge that has given way.
  void come_to_rest(int node, double multiplier) {
    set.multiplier[node] = multiplier;
    set.side[node] = static_cast<Side>(multiplier == 0  ? kFree
                                       : multiplier > 0 ? kBeyond
                                                        : -kBeyond);
    if (multiplier != 0) beyond.push_back(node);
  }

  // A node that depends on the held ones is left as it is, and the check of the answer judges it.
  void excuse(int node) {
    status_[node] = kExcused;
    pool_.erase(std::remove(pool_.begin(), pool_.end(), node), pool_.end());
  }
  bool is_excused(int node) const { return status_[node] == kExcused; }

  // By how much a node that is not held is on the wrong side of a limit. It is positive above.
  double violation(int node, double value) const {
    const Side side = set.side[node];
    if (side == kFree) return value - smaller(larger(value, set.lower[node]), set.upper[node]);
    return side > 0 ? smaller(value - set.upper[node], 0.0) : larger(value - set.lower[node], 0.0);
  }
  double noise(int node) const { return noise_share * rows_.lengths[node] * size; }

  // Calls `visit` on each node that may matter, and is neither held nor eliminated.
  template <class Visit>
  void for_each_open(Visit visit) const {
    for (int j = 0; j < slots_.free; ++j) {
      if (set.side[j] == kFree) visit(j);
    }
    for (const int node : pricing.live) {
      if (abs(set.side[node]) != kHeld) visit(node);
    }
  }

  Index bytes() const { return set.bytes() + pricing.bytes() + 3 * bytes_of(values_); }

  WorkingSet set;
  Pricing pricing;
  Buffer<double> y;
  Buffer<double> reach;     // the largest that each variable has been
  std::vector<int> beyond;  // the hinges that have given way
  double size = 0;          // of y
  double noise_share = 0;   // of that, under which a violation is ignored
  int blocker = -1;
  double blocker_sign = 0;

 private:
  static constexpr std::uint8_t kUnseen = 0, kPooled = 1, kExcused = 2;

  int most_steps() const { return 50 + 12 * (coordinates_.count + slots_.nodes - slots_.springs); }

  void let_go(int node, double multiplier) {
    set.release(node);
    if (set.is_fixing(node)) return;
    come_to_rest(node, multiplier);
    watch(node);
  }

  void watch(int node) {
    weights_[node] = 1 / (set.prepare(node) + 1e-100);
    status_[node] = kPooled;
    pool_.push_back(node);
  }

  // So that a sign that rounding has turned shows in the residual.
  void clip_multipliers() {
    for (int place = 0; place < set.size(); ++place) {
      double& multiplier = set.multiplier[set.held[place]];
      multiplier = std::clamp(multiplier, set.least[place], set.most[place]);
    }
    for (int j = 0; slots_.is_diagonal && j < slots_.free; ++j) {
      set.multiplier[j] = set.bound_side[j] * set.multiplier[j] < 0 ? 0 : set.multiplier[j];
    }
  }

  void update_point() {
    if (slots_.is_diagonal) return;
    picked_products(coordinates_.basis(), slots_.free, u_, set.stride, values_.data());
    add_scaled(y.data(), 1, values_.data(), slots_.free);
    fill(u_, 0.0, set.stride);
  }

  // Adds the worst of the violated rows to the pool. Says whether there was any.
  bool price_all() {
    update_point();
    size = max_abs(y.data(), slots_.width);
    for (int j = 0; j < slots_.width; ++j) reach[j] = larger(reach[j], fabs(y[j]));
    pricing.measure(y.data());
    candidates_.clear();
    bool is_violated = false;
    for_each_open([&](int node) {
      const double excess = fabs(violation(node, pricing.value[node]));
      if (!(excess > noise(node)) || is_excused(node)) return;
      is_violated = true;
      if (status_[node] == kUnseen && !set.is_fixing(node)) {
        candidates_.emplace_back(-excess / rows_.lengths[node], node);
      }
    });
    const int most = 8 + coordinates_.count / 4;
    if (static_cast<int>(candidates_.size()) > most) {
      std::nth_element(candidates_.begin(), candidates_.begin() + most, candidates_.end());
      candidates_.resize(most);
    }
    for (const auto& [score, node] : candidates_) {
      watch(node);
    }
    return is_violated;
  }

  // The node that would move the point farthest, or -1. Its value is then in `value_`.
  int most_violated() {
    // Bounds are so cheap to hold that they go first.
    const int variable = slots_.is_diagonal ? most_violated_bound() : -1;
    if (variable >= 0) return variable;
    const auto count = static_cast<int>(pool_.size());
    picked_products(set.normals(pool_.data()), count, u_, set.stride, values_.data());
    const double* base = slots_.is_diagonal ? pricing.offset.data() : pricing.value.data();
    double most = 0;
    int worst = -1;
    for (int k = 0; k < count; ++k) {
      const int node = pool_[k];
      const double excess = fabs(violation(node, values_[k] += base[node]));
      const double score =
          static_cast<double>(excess > noise(node)) * excess * excess * weights_[node];
      worst = score > most ? k : worst;
      most = larger(score, most);
    }
    if (worst < 0) return -1;
    value_ = values_[worst];
    return pool_[worst];
  }

  int most_violated_bound() {
    Register most{}, where = splat(-1), index = lane_numbers();
    const Register tolerance = splat(noise_share * size);
    for (int j = 0; j < set.stride; j += kLanes, index += kLanes) {
      const Register at = load(&y[j]);
      const Register excess = larger(at - load(&set.upper[j]), load(&set.lower[j]) - at);
      const Register score =
          select(greater(load(&set.give[j]), Register{}), excess - tolerance, Register{});
      const auto is_worse = greater(score, most);
      most = select(is_worse, score, most), where = select(is_worse, index, where);
    }
    const Register top = splat(largest_lane(most));
    const auto worst = static_cast<int>(largest_lane(select(greater(top, most), splat(-1), where)));
    if (worst < 0 || is_excused(worst)) return -1;
    value_ = y[worst];
    return worst;
  }

  // Moves the node's multiplier until its value is at its limit, and releases what gives way first.
  End enforce(int node) {
    double excess = violation(node, value_);
    const double sign = excess > 0 ? 1 : -1;
    const bool is_up = set.side[node] == kFree ? excess > 0 : set.side[node] > 0;
    const auto at = static_cast<Side>(is_up ? kHeld : -kHeld);
    const WorkingSet::Range range = set.range_at(node, at);
    const double before = set.multiplier[node];
    excess = fabs(excess);
    if (set.side[node] != kFree) beyond.erase(std::find(beyond.begin(), beyond.end(), node));
    for (;;) {
      if (++steps_ > most_steps()) return End::lost;
      const double height = set.direct(node);
      const bool is_new = set.multiplier[node] == before;
      if (height == 0 && is_new && before == 0 && excess < 256 * noise(node)) {
        return excuse(node), End::optimal;
      }
      const double end = sign > 0 ? range.most : range.least;
      const double room = sign * (end - set.multiplier[node]);
      const double full = height > 0 ? excess / height : kInfinity;
      double step = smaller(full, room), rest = 0;
      const int leaving = ratio_test(sign, height == 0, step, rest);
      if (!(step < kInfinity)) {
        blocker = node, blocker_sign = sign;
        set.multiplier[node] = 0;
        return End::blocked;
      }
      if (height == 0) fill(set.direction.data(), 0.0, set.stride);
      set.move(sign * step, u_);
      set.multiplier[node] += sign * step;
      excess = larger(excess - step * height, 0.0);
      if (leaving >= 0) {
        let_go(leaving, rest);
      } else if (room < full) {
        return come_to_rest(node, end), End::optimal;
      } else {
        set.hold(node, at, height);
        if (set.is_fixing(node)) return y[node] = set.limit(node), End::optimal;
        status_[node] = kUnseen;
        *std::find(pool_.begin(), pool_.end(), node) = pool_.back();
        return pool_.pop_back(), End::optimal;
      }
    }
  }

  // The held node whose multiplier first reaches an end of its range, which is `rest`, if one does
  // within `step`. It cuts the step. Along a dependence, a tiny rate is rounding.
  int ratio_test(double sign, bool depends, double& step, double& rest) const {
    int leaving = -1;
    double least = 0;
    const double* rates = set.rates();
    for (int j = 0; depends && j < set.size(); ++j) {
      least = larger(least, 1e-9 * fabs(rates[j]) * rows_.lengths[set.held[j]]);
    }
    for (int j = 0, count = set.size(); j < count; ++j) {
      const int node = set.held[j];
      const double fall = sign * rates[j],
                   after = set.multiplier[node] - smaller(step, DBL_MAX) * fall;
      // Mostly it stays within its range, and this is then one branch that is foreseen.
      if (smaller(after - set.least[j], set.most[j] - after) >= 0) continue;
      const double end = fall > 0 ? set.least[j] : set.most[j];
      const double room = fabs(set.multiplier[node] - end);
      if (room < step * fabs(fall) && fabs(fall) * rows_.lengths[node] > least) {
        step = room / fabs(fall), leaving = node, rest = end;
      }
    }
    for (int j = 0; slots_.is_diagonal && j < set.stride; j += kLanes) {
      const Register side = load(&set.bound_side[j]), fall = sign * side * load(&set.remainder[j]);
      const Register room = larger(side * load(&set.multiplier[j]), Register{});
      if (!any(greater(step * fall, room))) continue;
      for (int lane = 0; lane < kLanes; ++lane) {
        const double own_fall = conic::lane_of(fall, lane), own_room = conic::lane_of(room, lane);
        if (own_fall > least && own_room < step * own_fall) {
          step = own_room / own_fall, leaving = j + lane, rest = 0;
        }
      }
    }
    return leaving;
  }

  const Slots& slots_;
  const Rows& rows_;
  const Coordinates& coordinates_;
  Buffer<double> own_u_;
  double* const u_;  // y itself, or its change since it was last measured
  Buffer<std::uint8_t> status_;
  Buffer<double> values_;
  Buffer<double> weights_;  // of each pooled node, the inverse of its squared length
  std::vector<int> pool_;
  std::vector<std::pair<double, int>> candidates_;
  double value_ = 0;
  int steps_ = 0;
};

}  // namespace drpinn::dense

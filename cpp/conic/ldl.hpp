// The LDL' factorisation of quasi-definite matrices, without pivoting, on the schedule of
// symbolic.hpp. A column holds its pivot's reciprocal and then its entries of L D.
#pragma once

#include "conic/group.hpp"
#include "conic/symbolic.hpp"

namespace drpinn::conic {

// The values `V` of a matrix are doubles if the lanes share them, and otherwise T.
template <class T>
class Ldl {
 public:
  Ldl(const Symbolic& symbolic, bool is_shared)
      : s_(symbolic),
        leaves_(static_cast<Index>(symbolic.leaves.node.size()) * (is_shared ? 1 : kWidth<T>)),
        leaf_pivots_(symbolic.leaves.count()),
        factor_(symbolic.inner.start.back()),
        position_(symbolic.leaves.count() + symbolic.inner.count()) {}

  // Whenever the values have changed.
  template <class V>
  void bind(const V* values) {
    V* entries = leaves<V>();
    for (const int value : s_.leaves.value) *entries++ = values[value];
  }

  // Of the matrix plus `diagonal`. The true pivots are beyond `positive` and -`negative`. Returns
  // the lanes in which one was not, and had to be replaced.
  template <class V>
  LaneSet factor(const V* values, const T* diagonal, T positive, T negative) {
    T least = all<T>(kInfinity);
    const auto invert = [&, positives = s_.positives](T entry, int node) DR_INLINED {
      const double sign = node < positives ? 1 : -1;
      const T floor = node < positives ? positive : negative;
      const T pivot = sign * (entry + diagonal[node]);
      least = smaller(least, pivot - 0.25 * floor);
      return sign * reciprocal(larger(magnitude(pivot), floor));
    };
    const V* entries = leaves<V>();
    T* __restrict pivots = leaf_pivots_.data();
    for (int j = 0, count = s_.leaves.count(); j < count; ++j) {
      const int first = s_.leaves.start[j];
      pivots[j] = invert(entries[first] - T{}, s_.leaves.node[first]);
    }
    T* f = factor_.data();
    const int *start = s_.inner.start.data(), *node = s_.inner.node.data(),
              *value = s_.inner.value.data();
    const int* panels = s_.panels.data();
    const Updates<V> from_leaves(s_.leaves, entries, pivots);
    const Updates<T> from_inner(s_.inner, f, f);
    for (int panel = 0, count = static_cast<int>(s_.panels.size()) - 1; panel < count; ++panel) {
      const int first = panels[panel], last = panels[panel + 1];
      for (int e = start[first], end = start[last]; e < end; ++e) f[e] = values[value[e]] - T{};
      from_leaves.subtract_products(panel, f);
      from_inner.subtract_products(panel, f);
      if (from_leaves.has_bundles(panel) || from_inner.has_bundles(panel)) {
        for (int e = start[first]; e < start[first + 1]; ++e) position_[node[e]] = e - start[first];
        apply_bundles(from_leaves, panel, start + first);
        apply_bundles(from_inner, panel, start + first);
      }
      with_width(last - first, [&](auto width) DR_INLINED { eliminate<width()>(first, invert); });
    }
    return bits_of(greater(T{}, least));
  }

  // In place.
  template <class V>
  DR_OUTLINED void solve(T* __restrict x) const {
    const V* entries = leaves<V>();
    const T* pivots = leaf_pivots_.data();
    const int *start = s_.leaves.start.data(), *node = s_.leaves.node.data();
    const int count = s_.leaves.count();
    for (int j = 0; j < count; ++j) {
      const T solved = x[node[start[j]]] * pivots[j];
      for (int e = start[j] + 1, end = start[j + 1]; e < end; ++e)
        x[node[e]] -= entries[e] * solved;
    }
    solve_inner(x);
    for (int j = count - 1; j >= 0; --j) {
      T sum = x[node[start[j]]];
      for (int e = start[j] + 1, end = start[j + 1]; e < end; ++e) sum -= entries[e] * x[node[e]];
      x[node[start[j]]] = sum * pivots[j];
    }
  }

  Index bytes() const { return bytes_of(leaves_, leaf_pivots_, factor_, position_); }

 private:
  template <class V>
  V* leaves() const {
    return reinterpret_cast<V*>(leaves_.data());
  }

  template <class V>
  struct Updates {
    Updates(const Columns& from, const V* entries, const T* pivots)
        : from(from),
          firsts(from.firsts.data()),
          products(from.products.data()),
          entries(entries),
          pivots(pivots) {}

    DR_FN bool has_bundles(int panel) const {
      return firsts[panel].bundle != firsts[panel + 1].bundle;
    }
    DR_FN void subtract_products(int panel, T* f) const {
      const Columns::Product* end = products + firsts[panel + 1].product;
      for (const Columns::Product* one = products + firsts[panel].product; one != end; ++one) {
        f[one->target] -= entries[one->a] * entries[one->b] * pivots[one->pivot];
      }
    }

    const Columns& from;
    const Columns::Firsts* firsts;
    const Columns::Product* products;
    const V* entries;
    const T* pivots;
  };

  DR_OUTLINED void solve_inner(T* x) const {
    const int *first = s_.panels.data(), *last = &s_.panels.back();
    for (const int* panel = first; panel != last; ++panel) {
      with_width(panel[1] - panel[0], [&](auto width) DR_INLINED { forward<width()>(*panel, x); });
    }
    for (const int* panel = last; panel != first; --panel) {
      with_width(panel[0] - panel[-1],
                 [&](auto width) DR_INLINED { backward<width()>(panel[-1], x); });
    }
  }

  template <class Run>
  static DR_FN void with_width(int width, Run run) {
    static_assert(kPanelWidth == 4);
    if (width == 1) return run(std::integral_constant<int, 1>{});
    if (width == 4) return run(std::integral_constant<int, 4>{});
    if (width == 2) return run(std::integral_constant<int, 2>{});
    run(std::integral_constant<int, 3>{});
  }

  // A panel's columns, each indexed by the rows of the first.
  template <int W>
  struct Panel {
    T* of[W];
    const int* node;
    int height;

    DR_FN Panel(const Ldl& ldl, int first) {
      const int* start = ldl.s_.inner.start.data() + first;
      for (int c = 0; c < W; ++c) of[c] = ldl.factor_.data() + start[c] - c;
      node = ldl.s_.inner.node.data() + start[0];
      height = start[1] - start[0];
    }
  };

  // Within a panel that has had all its updates.
  template <int W, class Invert>
  DR_FN void eliminate(int first, Invert& invert) {
    const Panel<W> columns(*this, first);
    T times[W][W];  // row c of L
    const auto reduce = [&](int i, int width, T* row) DR_INLINED {
      for (int c = 0; c < width; ++c) {
        row[c] = columns.of[c][i];
        for (int k = 0; k < c; ++k) row[c] -= row[k] * times[c][k];
        if (c > 0) columns.of[c][i] = row[c];
      }
    };
    T row[W];
    DR_UNROLL(4)
    for (int c = 0; c < W; ++c) {
      reduce(c, c, row);
      T pivot = columns.of[c][c];
      for (int k = 0; k < c; ++k) pivot -= row[k] * (times[c][k] = row[k] * columns.of[k][k]);
      columns.of[c][c] = invert(pivot, columns.node[c]);
    }
    for (int i = W; W > 1 && i < columns.height; ++i) reduce(i, W, row);
  }

  template <int W>
  DR_FN void forward(int first, T* __restrict x) const {
    const Panel<W> columns(*this, first);
    T solved[W];
    for (int c = 0; c < W; ++c) {
      T sum = x[columns.node[c]];
      for (int k = 0; k < c; ++k) sum -= columns.of[k][c] * solved[k];
      if (c > 0) x[columns.node[c]] = sum;
      solved[c] = sum * columns.of[c][c];
    }
    for (int i = W; i < columns.height; ++i) {
      T sum = x[columns.node[i]];
      for (int c = 0; c < W; ++c) sum -= columns.of[c][i] * solved[c];
      x[columns.node[i]] = sum;
    }
  }

  // From the last row up, so that the entry which was solved last is needed last.
  template <int W>
  DR_FN void backward(int first, T* __restrict x) const {
    const Panel<W> columns(*this, first);
    T sums[W];
    for (int c = 0; c < W; ++c) sums[c] = x[columns.node[c]];
    for (int i = columns.height - 1; i >= W; --i) {
      const T known = x[columns.node[i]];
      for (int c = 0; c < W; ++c) sums[c] -= columns.of[c][i] * known;
    }
    for (int c = W - 1; c >= 0; --c) {
      const T known = x[columns.node[c]] = sums[c] * columns.of[c][c];
      for (int k = 0; k < c; ++k) sums[k] -= columns.of[k][c] * known;
    }
  }

  template <class V>
  DR_FN void apply_bundles(const Updates<V>& updates, int panel, const int* start) {
    for (int number = updates.firsts[panel].bundle; number < updates.firsts[panel + 1].bundle;
         ++number) {
      const Columns::Bundle& bundle = updates.from.bundles[number];
      with_width(bundle.width,
                 [&](auto width) DR_INLINED { apply<width()>(updates, bundle, start); });
    }
  }

  template <int W, class V>
  struct Operands {
    const V* tails[kBundleDepth];
    T times[kBundleDepth][W];
    T* targets[W];
    const int* node;
    int depth, height;
  };

  template <int W, class V>
  DR_OUTLINED void apply(const Updates<V>& updates, const Columns::Bundle& bundle,
                         const int* start) {
    Operands<W, V> o;
    o.node = updates.from.node.data() + bundle.rows;
    o.depth = bundle.depth, o.height = bundle.height;
    for (int k = 0; k < o.depth; ++k) {
      const Columns::Source source = updates.from.sources[bundle.sources + k];
      o.tails[k] = updates.entries + source.tail;
      for (int c = 0; c < W; ++c) o.times[k][c] = o.tails[k][c] * updates.pivots[source.pivot];
    }
    for (int c = 0; c < W; ++c) {
      const int column = position_[o.node[c]];
      o.targets[c] = factor_.data() + start[column] - column;
    }
    if (o.depth == 1) return subtract_one(o);
    subtract<W, W, true>(o, 0);
    int row = W;
    if constexpr (kWidth<T> < kLanes) {
      for (; o.depth > 2 && o.height - row > 3; row += 2 * kLanes) subtract_along_rows(o, row);
    }
    constexpr int kTall = kLanes == 8 || W <= 2 ? 4 : 2;  // as many sums as there are registers for
    for (; row + kTall <= o.height; row += kTall) subtract<W, kTall, false>(o, row);
    if (kTall > 2 && row + 2 <= o.height) subtract<W, 2, false>(o, row), row += 2;
    if (row < o.height) subtract<W, 1, false>(o, row);
  }

  template <int W, class V>
  DR_FN void subtract_one(const Operands<W, V>& o) {
    const int* position = position_.data();
    const V* tail = o.tails[0];
    T times[W], *targets[W];
    for (int c = 0; c < W; ++c) times[c] = o.times[0][c], targets[c] = o.targets[c];
    const auto take = [&](int i, int width) DR_INLINED {
      const V entry = tail[i];
      const int at = position[o.node[i]];
      for (int c = 0; c < width; ++c) targets[c][at] -= entry * times[c];
    };
    DR_UNROLL(4)
    for (int i = 0; i < W; ++i) take(i, i + 1);
    for (int i = W, height = o.height; i < height; ++i) take(i, W);
  }

  template <int W, int H, bool OnDiagonal, class V>
  DR_FN void subtract(const Operands<W, V>& o, int row) {
    T sums[H][W] = {};
    for (int k = 0; k < o.depth; ++k) {
      for (int i = 0; i < H; ++i) {
        const V entry = o.tails[k][row + i];
        for (int c = 0; c < (OnDiagonal ? i + 1 : W); ++c) sums[i][c] += entry * o.times[k][c];
      }
    }
    DR_UNROLL(4)
    for (int i = 0; i < H; ++i) {
      const int at = position_[o.node[row + i]];
      DR_UNROLL(4)
      for (int c = 0; c < W; ++c) {
        if (!OnDiagonal || c <= i) o.targets[c][at] -= sums[i][c];
      }
    }
  }

  // One programme alone has its rows in the lanes. What lies past a tail is read and not used.
  template <int W>
  DR_FN void subtract_along_rows(const Operands<W, double>& o, int row) {
    Register sums[W][2] = {};
    for (int k = 0; k < o.depth; ++k) {
      for (int half = 0; half < 2; ++half) {
        const Register entries = load(o.tails[k] + row + half * kLanes);
        for (int c = 0; c < W; ++c) sums[c][half] += entries * o.times[k][c];
      }
    }
    double flat[W][2 * kLanes];
    for (int c = 0; c < W; ++c) store(sums[c][0], flat[c]), store(sums[c][1], flat[c] + kLanes);
    for (int i = 0, count = smaller(2 * kLanes, o.height - row); i < count; ++i) {
      const int at = position_[o.node[row + i]];
      for (int c = 0; c < W; ++c) o.targets[c][at] -= flat[c][i];
    }
  }

  const Symbolic& s_;
  Buffer<double> leaves_;
  Buffer<T> leaf_pivots_, factor_;
  Buffer<int> position_;  // of each node, among the rows of the panel in hand
};

}  // namespace drpinn::conic

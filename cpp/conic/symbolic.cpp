#include "conic/symbolic.hpp"

#include <numeric>
#include <tuple>

#include "conic/orderings.hpp"

namespace drpinn::conic {
namespace {

std::vector<Fingerprint::Span> spans_of(const Pattern& pattern) {
  return {span_of(pattern.start), span_of(pattern.column)};
}

// The pattern in that order, and which of its entries each new one was.
Pattern permuted(const Pattern& pattern, const std::vector<int>& order, std::vector<int>& entry) {
  const int size = pattern.size();
  std::vector<int> place(size);
  for (int k = 0; k < size; ++k) place[order[k]] = k;
  const auto for_each_entry = [&](auto visit) {
    for (int row = 0; row < size; ++row) {
      for (int e = pattern.start[row]; e < pattern.start[row + 1]; ++e) {
        const int i = place[row], j = place[pattern.column[e]];
        visit(std::max(i, j), std::min(i, j), e);
      }
    }
  };
  Pattern moved{std::vector<int>(size + 1), std::vector<int>(pattern.entries())};
  for_each_entry([&](int row, int /*column*/, int /*e*/) { ++moved.start[row + 1]; });
  std::partial_sum(moved.start.begin(), moved.start.end(), moved.start.begin());
  std::vector<int> next = moved.start;
  entry.resize(pattern.entries());
  for_each_entry([&](int row, int column, int e) {
    entry[next[row]] = e;
    moved.column[next[row]++] = column;
  });
  return moved;
}

// Visits the columns of one row of the factor, which are a subtree of the elimination tree. Taking
// the rows in order builds that tree.
class RowSubtrees {
 public:
  explicit RowSubtrees(const Pattern& pattern)
      : pattern_(pattern), parent_(pattern.size(), -1), seen_(pattern.size(), -1) {}

  template <class Visit>
  void of(int row, Visit visit) {
    seen_[row] = row;
    for (int e = pattern_.start[row]; e < pattern_.start[row + 1]; ++e) {
      for (int j = pattern_.column[e]; seen_[j] != row; j = parent_[j]) {
        if (parent_[j] < 0) parent_[j] = row;
        seen_[j] = row;
        visit(j);
      }
    }
  }

 private:
  const Pattern& pattern_;
  std::vector<int> parent_, seen_;
};

// Moves the leaves to the front, which changes no fill, and counts them.
int put_leaves_first(const Pattern& pattern, std::vector<int>& order) {
  std::vector<int> place(order.size());
  for (int k = 0; k < pattern.size(); ++k) place[order[k]] = k;
  std::vector<std::uint8_t> is_leaf(order.size(), 1);
  for (int row = 0; row < pattern.size(); ++row) {
    for (int e = pattern.start[row]; e < pattern.start[row + 1]; ++e) {
      is_leaf[place[row] > place[pattern.column[e]] ? row : pattern.column[e]] = 0;
    }
  }
  const auto end = std::stable_partition(order.begin(), order.end(),
                                         [&](int node) { return is_leaf[node] != 0; });
  return static_cast<int>(end - order.begin());
}

// Lists what a run of columns gives to each panel. Rows are still numbered as the inner columns
// are.
class Scheduler {
 public:
  Scheduler(const Columns& inner, std::vector<int>& panels)
      : inner_(inner),
        panels_(panels),
        panel_of_(inner.count()),
        supernode_(inner.count()),
        position_(inner.count()) {
    const auto height = [&](int j) { return inner.start[j + 1] - inner.start[j]; };
    for (int j = 0; j < inner.count(); ++j) {
      const bool continues =
          j > 0 && height(j - 1) == height(j) + 1 && inner.node[inner.start[j - 1] + 1] == j;
      supernode_[j] = continues ? supernode_[j - 1] : j;
      if ((j - supernode_[j]) % kPanelWidth == 0) panels.push_back(j);
      panel_of_[j] = static_cast<int>(panels.size()) - 1;
    }
    panels.push_back(inner.count());
  }

  void schedule(Columns& from) {
    const auto count = static_cast<int>(panels_.size()) - 1;
    std::vector<int> begins(count + 1, 0);
    for_each_update(from, [&](const Update& update) { ++begins[update.panel + 1]; });
    std::partial_sum(begins.begin(), begins.end(), begins.begin());
    std::vector<Update> updates(begins.back());
    std::vector<int> next = begins;
    for_each_update(from, [&](const Update& update) { updates[next[update.panel]++] = update; });
    from.firsts.assign(count + 1, {});
    from.products.reserve(2 * updates.size());
    for (int panel = 0; panel < count; ++panel) {
      if (begins[panel] < begins[panel + 1])
        bundle(from, panel, &updates[begins[panel]], updates.data() + begins[panel + 1]);
      from.firsts[panel + 1] = {static_cast<int>(from.products.size()),
                                static_cast<int>(from.bundles.size())};
    }
  }

 private:
  static constexpr Index kMostProducts = 12;

  // Consecutive columns with one pattern, as they bear on a later panel.
  struct Update {
    int panel, height, width;
    std::uint32_t hash;
    int first, count;
    bool is_trimmed;
  };

  // A leaf's last row may be all that tells it from its neighbours, as with a state and its own
  // equation. That row is then left out of the bundles.
  bool trims(const Columns& from, int column) const {
    const int end = from.start[column + 1];
    return &from != &inner_ && end - from.start[column] > 5 &&
           supernode_[from.node[end - 1]] != supernode_[from.node[end - 2]];
  }

  template <class Visit>
  void for_each_update(const Columns& from, Visit visit) const {
    const bool is_inner = &from == &inner_;
    for (int first = 0, last = 0; first < from.count(); first = last) {
      for (++last; is_inner && last < from.count() && supernode_[last] == first;) ++last;
      std::uint32_t hash = 0;
      const bool is_trimmed = trims(from, first);
      const int begin = from.start[first],
                end = from.start[first + 1] - static_cast<int>(is_trimmed);
      if (is_trimmed) visit(Update{panel_of_[from.node[end]], 1, 1, 0, first, 1, false});
      for (int e = end - 1, width = 1; e > begin; --e, ++width) {
        hash = (hash + static_cast<std::uint32_t>(from.node[e])) * 2654435761U;
        const int panel = panel_of_[from.node[e]];
        if ((is_inner || e - 1 > begin) && panel_of_[from.node[e - 1]] == panel) continue;
        visit(Update{panel, end - e, width, hash, first,
                     is_inner ? std::min(last, panels_[panel]) - first : 1, is_trimmed});
        width = 0;
      }
    }
  }

  void bundle(Columns& from, int panel, Update* first, Update* last) {
    const int* start = &inner_.start[panels_[panel]];
    for (int e = start[0]; e < start[1]; ++e) position_[inner_.node[e]] = e - start[0];
    std::sort(first, last, [](const Update& a, const Update& b) {
      return std::tie(a.height, a.hash, a.is_trimmed, a.first) <
             std::tie(b.height, b.hash, b.is_trimmed, b.first);
    });
    while (first != last) {
      const Update lead = *first;
      const auto tail = [&](int column) {
        return from.start[column + 1] - static_cast<int>(lead.is_trimmed) - lead.height;
      };
      const int* rows = &from.node[tail(lead.first)];
      columns_.clear();
      const auto is_alike = [&](const Update& other) {
        return other.height == lead.height && other.hash == lead.hash &&
               other.is_trimmed == lead.is_trimmed &&
               std::equal(rows, rows + lead.height, &from.node[tail(other.first)]);
      };
      for (const Update* end = std::find_if_not(first + 1, last, is_alike); first != end; ++first) {
        for (int k = 0; k < first->count; ++k) columns_.push_back(first->first + k);
      }
      const auto depth = static_cast<int>(columns_.size());
      const int each = lead.width * lead.height - lead.width * (lead.width - 1) / 2;
      const bool is_small = Index{each} * depth <= kMostProducts;
      for (int k = 0; k < depth; ++k) {
        const int own = tail(columns_[k]);
        const int pivot = &from == &inner_ ? from.start[columns_[k]] : columns_[k];
        if (!is_small && k % kBundleDepth == 0) {
          from.bundles.push_back({own, lead.height, lead.width,
                                  static_cast<int>(from.sources.size()),
                                  std::min(kBundleDepth, depth - k)});
        }
        if (!is_small) from.sources.push_back({own, pivot});
        for (int j = 0; j < lead.width && (is_small || lead.is_trimmed); ++j) {
          const int column = position_[rows[j]];
          for (int i = is_small ? j : lead.height;
               i < lead.height + static_cast<int>(lead.is_trimmed); ++i) {
            const int target = start[column] - column + position_[from.node[own + i]];
            from.products.push_back({target, own + i, own + j, pivot});
          }
        }
      }
    }
  }

  const Columns& inner_;
  std::vector<int>& panels_;
  std::vector<int> panel_of_, supernode_, position_, columns_;
};

}  // namespace

std::shared_ptr<const Symbolic> Symbolic::of(const Pattern& pattern, int positives) {
  static Recent<Symbolic> recent;
  const auto spans = spans_of(pattern);
  auto found = recent.find(
      [&](const Symbolic& one) {
        return one.positives == positives && one.fingerprint_.matches(spans);
      },
      [&] {
        auto best =
            std::make_shared<const Symbolic>(pattern, positives, minimum_degree_order(pattern));
        std::vector<int> other = variables_first_order(pattern, positives, best->multiplications);
        if (other.empty()) return best;
        auto second = std::make_shared<const Symbolic>(pattern, positives, std::move(other));
        return second->fits && second->cost < best->cost ? second : best;
      });
  return found->fits ? found : nullptr;
}

Symbolic::Symbolic(const Pattern& pattern, int positives, std::vector<int> order)
    : positives(positives), fingerprint_(spans_of(pattern)) {
  const int size = pattern.size();
  std::vector<int> entry;
  const int first_inner = put_leaves_first(pattern, order);
  const Pattern moved = permuted(pattern, order, entry);
  std::vector<int> next(size, 1);
  Index total = size;
  RowSubtrees counting(moved);
  for (int row = first_inner; row < size && fits; ++row) {
    counting.of(row, [&](int column) { ++next[column], ++total; });
    fits = total <= kMostFactorEntries;
  }
  if (!fits) return;
  const auto part_of = [&](int column) -> Columns& {
    return column < first_inner ? leaves : inner;
  };
  leaves.start = inner.start = {0};
  for (int j = 0; j < size; ++j) {
    std::vector<int>& start = part_of(j).start;
    multiplications += 0.5 * next[j] * (next[j] - 1);
    start.push_back(start.back() + next[j]);
    next[j] = start.end()[-2];
  }
  for (Columns* part : {&leaves, &inner}) {
    part->node.resize(part->start.back());
    part->value.assign(part->start.back(), pattern.entries() + positives);
  }
  RowSubtrees listing(moved);
  for (int row = 0; row < size; ++row) {
    const auto add = [&](int column) { part_of(column).node[next[column]++] = row - first_inner; };
    if (order[row] < positives) part_of(row).value[next[row]] = pattern.entries() + order[row];
    add(row);
    listing.of(row, add);
    for (int e = moved.start[row]; e < moved.start[row + 1]; ++e) {
      part_of(moved.column[e]).value[next[moved.column[e]] - 1] = entry[e];
    }
  }
  Scheduler scheduler(inner, panels);
  cost = 0.6 * multiplications + 40 * static_cast<double>(panels.size());
  for (Columns* part : {&leaves, &inner}) {
    scheduler.schedule(*part);
    const auto count = [](const auto& items) { return static_cast<double>(items.size()); };
    cost += 3 * count(part->products) + 40 * count(part->bundles) + 4 * count(part->sources) +
            (part == &inner ? 8 : 4) * count(part->node);
    for (int& row : part->node) row = order[row + first_inner];
  }
}

}  // namespace drpinn::conic

// The symbolic half of a sparse LDL' factorisation: the cheaper of two orderings, the
// factor's pattern, and the schedule of a left-looking factorisation by panels.
//
// A leaf is a column that no other updates, so it is the matrix's own, and lanes may share it. Most
// variables are leaves. A panel is up to four of the other columns with one pattern. Earlier
// columns that have the same rows from a panel on form a bundle, and update it as one small dense
// product.
#pragma once

#include <memory>
#include <vector>

#include "cpu/drivers/recent.hpp"

namespace drpinn::conic {

constexpr Index kMostFactorEntries = 100'000'000;
constexpr int kPanelWidth = 4, kBundleDepth = 48;

// The part of a symmetric matrix below its diagonal, by rows.
struct Pattern {
  std::vector<int> start{0}, column;
  int size() const { return static_cast<int>(start.size()) - 1; }
  int entries() const { return start.back(); }
};

// Some of the factor's columns, and the updates that they give to each panel.
struct Columns {
  // panel[target] -= entry[a] · entry[b] · reciprocal[pivot], for updates too small for a loop.
  struct Product {
    int target, a, b, pivot;
  };
  struct Bundle {
    int rows, height;  // in `node`
    int width;         // how many of those rows are columns of the panel
    int sources, depth;
  };
  struct Source {
    int tail, pivot;
  };
  struct Firsts {
    int product = 0, bundle = 0;
  };

  int count() const { return static_cast<int>(start.size()) - 1; }
  Index bytes() const { return bytes_of(start, node, value, firsts, products, bundles, sources); }

  std::vector<int> start;      // of each column, whose first entry is its diagonal
  std::vector<int> node;       // of each entry's row
  std::vector<int> value;      // of each entry, among the matrix's
  std::vector<Firsts> firsts;  // of each panel, and one more
  std::vector<Product> products;
  std::vector<Bundle> bundles;
  std::vector<Source> sources;
};

class Symbolic {
 public:
  // Null if the factor would have over `kMostFactorEntries`. The last few are kept.
  static std::shared_ptr<const Symbolic> of(const Pattern& pattern, int positives);

  // The matrix's values lie as: its pattern's entries, the diagonal of the first `positives` nodes,
  // and a zero.
  Symbolic(const Pattern& pattern, int positives, std::vector<int> order);

  Index entries() const { return static_cast<Index>(leaves.node.size() + inner.node.size()); }
  Index bytes() const {
    return fingerprint_.bytes() + leaves.bytes() + inner.bytes() + bytes_of(panels);
  }

  const int positives;  // the nodes before this have positive pivots, and the others negative ones
  bool fits = true;
  double multiplications = 0;
  double cost = 0;  // rough cycles to factor and to solve once
  // A leaf's pivot is its number, and an inner column's is its first entry.
  Columns leaves, inner;
  std::vector<int> panels;  // the first inner column of each, and their count

 private:
  Fingerprint fingerprint_;
};

}  // namespace drpinn::conic

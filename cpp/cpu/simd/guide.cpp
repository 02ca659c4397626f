// The weights on a face solve G w = V x + λ 1, with the λ that makes them sum to 1. Eliminating a
// vertex updates, for both right-hand sides, the scores of all others: how far each lies beyond the
// face. It also opens a column that holds minus its own weight, and eliminating that column drops
// the vertex again. So every step is the same: eliminate the column with the highest score.
#include "cpu/simd/guide.hpp"

#include <algorithm>

namespace drpinn {
namespace {

constexpr int kMostVertices = 1024;
constexpr int kStrip = 4;          // registers that are summed side by side
constexpr int kColumnBits = 2047;  // a score carries its column in these, so one maximum gives both
constexpr float kUrgency = 1024;   // a negative weight goes before any vertex that could enter
constexpr float kNever = -1e30F;

float* floats(Singles* registers) { return reinterpret_cast<float*>(registers); }

DR_FN SingleBits ranked(Singles scores, int block, SingleBits best) {
  SingleBits lanes{};
  for (int lane = 0; lane < kSingles; ++lane) lanes[lane] = lane;
  const SingleBits keys = (SingleBits(scores) & ~kColumnBits) | (lanes + block * kSingles);
  return keys > best ? keys : best;
}

DR_FN int key_of(float score) {
  int key = 0;
  memcpy(&key, &score, sizeof key);
  return key;
}

}  // namespace

std::unique_ptr<const Guide> Guide::of(const Job& job) {
  const Operand& vertices = job.parameters[0];
  const Shape s = job.shape;
  const bool pays =
      s.dim > 3 && s.count > 8 && s.count <= kMostVertices && 2 * job.points >= s.count;
  if (job.kind != Kind::polytope || !vertices.shared() || !pays) return nullptr;
  if (!all_finite(vertices.data, vertices.width)) return nullptr;
  auto guide = std::make_unique<const Guide>(vertices.data, s);
  return guide->scale_ > 0 ? std::move(guide) : nullptr;
}

Guide::Guide(const double* vertices, Shape shape)
    : dim_(shape.dim),
      count_(shape.count),
      blocks_((count_ + kStrip * kSingles - 1) / (kStrip * kSingles) * kStrip),
      origin_(dim_),
      columns_(Index{dim_} * blocks_),
      gram_(Index{count_ + 1} * blocks_),
      halves_(blocks_),
      absences_(blocks_, all_at(kNever)) {
  const auto vertex = [&](int k) { return vertices + Index{k} * dim_; };
  for (int k = 0; k < count_; ++k) add_scaled(origin_.data(), 1.0 / count_, vertex(k), dim_);
  double widest = 0;
  for (int k = 0; k < count_; ++k) {
    double squared = 0;
    for (int i = 0; i < dim_; ++i)
      squared += (vertex(k)[i] - origin_[i]) * (vertex(k)[i] - origin_[i]);
    widest = larger(squared, widest);
  }
  if (!(widest > 1e-200 && widest < 1e200)) return;
  scale_ = 1 / sqrt(widest);
  const auto column = [&](int i) { return columns_.data() + Index{i} * blocks_; };
  for (int k = 0; k < count_; ++k) {
    for (int i = 0; i < dim_; ++i) {
      floats(column(i))[k] = static_cast<float>((vertex(k)[i] - origin_[i]) * scale_);
    }
  }
  for (int k = 0; k < count_; ++k) {
    Singles* row = gram_.data() + Index{k} * blocks_;
    std::fill_n(row, blocks_, all_at(1));
    for (int i = 0; i < dim_; ++i) {
      const float entry = floats(column(i))[k];
      for (int b = 0; b < blocks_; ++b) row[b] += entry * column(i)[b];
    }
    floats(halves_.data())[k] = (floats(row)[k] - 1) / 2;
    floats(absences_.data())[k] = 0;
  }
}

Guesser::Guesser(const Guide& guide, Arena& arena)
    : guide_(guide),
      steps_(smaller(kMostSteps, (2 * guide.dim_ + 15) / 8 * 8)),
      stride_(guide.blocks_ + steps_ / kSingles),
      point_(arena.take<float>(guide.dim_)),
      scores_(arena.take<Singles>(stride_)),
      units_(arena.take<Singles>(stride_)),
      rows_(arena.take<Singles>(Index{steps_} * stride_)) {}

// Returns the nearest vertex, or -1 for a point that is too far away to tell.
DR_FN int Guesser::start(const double* x, float& tolerance) {
  const int dim = guide_.dim_;
  const int blocks = guide_.blocks_;
  const double* origin = guide_.origin_.data();
  const double scale = guide_.scale_;
  float* __restrict point = point_;
  double squared = 0;
  DR_SUM(squared)
  for (int i = 0; i < dim; ++i) {
    const double offset = (x[i] - origin[i]) * scale;
    point[i] = static_cast<float>(offset);
    squared += offset * offset;
  }
  if (!(squared < 1e12)) return -1;
  const float reach = 1 + std::sqrt(static_cast<float>(squared));
  tolerance = 2e-6F * reach;
  SingleBits best{};
  for (int b = 0; b < blocks; b += kStrip) {
    Singles sums[kStrip];
    for (int k = 0; k < kStrip; ++k) sums[k] = guide_.absences_[b + k];
    const Singles* column = guide_.columns_.data() + b;
    for (int i = 0; i < dim; ++i, column += blocks) {
      for (int k = 0; k < kStrip; ++k) sums[k] += point[i] * column[k];
    }
    for (int k = 0; k < kStrip; ++k) {
      best = ranked(sums[k] - guide_.halves_[b + k] + reach, b + k, best);
      scores_[b + k] = sums[k];
      units_[b + k] = all_at(1);
    }
  }
  total_ = unit_total_ = 0;
  return largest_of(best) & kColumnBits;
}

// Eliminates a column. Returns the best key, or -1 if the pivot is under `least`.
DR_FN int Guesser::pivot(int step, int column, float least) {
  const int blocks = guide_.blocks_;
  const Index stride = stride_;
  Singles* const rows = rows_;
  Singles* const scores = scores_;
  Singles* const units = units_;
  const int slot = column - blocks * kSingles;  // the step that opened it, if it is a weight's
  const bool enters = slot < 0;
  const int first = larger(slot, 0);
  const Singles* base = guide_.gram_.data() + Index{enters ? column : guide_.count_} * blocks;
  float factors[kMostSteps];
  float height = reinterpret_cast<const float*>(base)[enters ? column : 0];
  for (int i = first; i < step; ++i) {
    const float entry = floats(rows + i * stride)[column];
    factors[i] = entry * inverse_pivots_[i];
    height -= entry * factors[i];
  }
  if (!((enters ? height : -height) > least)) return -1;
  const float inverse = inverse_pivots_[step] = 1 / height;
  const float unit = floats(units)[column];
  const float along = floats(scores)[column] * inverse;
  const float unit_along = unit * inverse;
  total_ += unit * along;
  unit_total_ += unit * unit_along;
  const float multiplier = (1 - total_) / unit_total_;
  if (!enters) floats(scores)[column] = kNever;
  if (step % kSingles == 0)
    scores[blocks + step / kSingles] = units[blocks + step / kSingles] = Singles{};

  SingleBits best{};
  const auto finish = [&](int b, Singles entries) DR_INLINED {
    const Singles score = scores[b] - along * entries;
    const Singles rest = units[b] - unit_along * entries;
    rows[step * stride + b] = entries;
    scores[b] = score;
    units[b] = rest;
    best = ranked(score + multiplier * rest, b, best);
  };
  for (int b = 0; b < blocks; b += kStrip) {
    Singles sums[kStrip];
    for (int k = 0; k < kStrip; ++k) sums[k] = base[b + k];
    for (int i = first; i < step; ++i) {
      for (int k = 0; k < kStrip; ++k) sums[k] -= factors[i] * rows[i * stride + b + k];
    }
    for (int k = 0; k < kStrip; ++k) finish(b + k, sums[k]);
  }
  for (int opened = 0; opened <= step; opened += kSingles) {
    const int b = blocks + opened / kSingles;
    const SingleBits is_own = (ranked(Singles{}, 0, SingleBits{}) + opened) == step;
    Singles sum = where(is_own, all_at(enters ? kUrgency : 0));
    for (int i = larger(first, opened); i < step; ++i) sum -= factors[i] * rows[i * stride + b];
    finish(b, sum);
  }
  return largest_of(best);
}

int Guesser::guess(const double* x, int* face) {
  constexpr float kLeastPivot = 1e-5F;
  const int weights = guide_.blocks_ * kSingles;
  float tolerance = 0;
  int column = start(x, tolerance);
  face[0] = larger(column, 0);
  if (column < 0) return 1;
  int entered[kMostSteps];
  int step = 0;
  while (step < steps_) {
    const int key = pivot(step, column, kLeastPivot);
    if (key < 0) break;
    entered[step++] = column < weights ? column : -1;
    if (column >= weights) entered[column - weights] = -1;
    if (key < key_of(tolerance)) break;
    column = key & kColumnBits;
  }
  int size = 0;
  for (int i = 0; i < step; ++i) {
    if (entered[i] >= 0 && entered[i] < guide_.count_) face[size++] = entered[i];
  }
  return larger(size, 1);
}

}  // namespace drpinn

// A polygon shared by the batch. The nearest point lies on the edge whose line is farthest behind
// the point, so a point costs one comparison an edge and one clamp.
#include <numeric>
#include <tuple>

#include "cpu/drivers/gradient_sums.hpp"
#include "cpu/simd/lane_rows.hpp"
#include "cpu/simd/shortcuts.hpp"

namespace drpinn {
namespace {

// At a corner whose sine is smaller, rounding could pick an edge that is off by over 1e-13.
constexpr double kLeastSine = 2e-3;
// Sizes beyond this, or under its inverse, are left to the general path, which rescales.
constexpr double kWidestRange = 1e100;

struct Point {
  double x, y;
};

Point operator-(Point a, Point b) { return {a.x - b.x, a.y - b.y}; }
double cross(Point a, Point b) { return a.x * b.y - a.y * b.x; }
double norm(Point a) { return sqrt(a.x * a.x + a.y * a.y); }

struct Edge {
  Point start, along;     // the edge is start + t along, 0 <= t <= 1
  double inverse_square;  // of its length
  double number;
  Point normal;
  double offset;  // of the edge's line, from the polygon's first corner
  int from, to;
};

// The corners in anticlockwise order, by Andrew's monotone chain.
std::vector<int> hull_corners(const Point* points, int count) {
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](int a, int b) {
    return std::tie(points[a].x, points[a].y, a) < std::tie(points[b].x, points[b].y, b);
  });
  std::vector<int> corners;
  corners.reserve(count + 1);
  for (int half = 0; half < 2; ++half) {
    const std::size_t kept = corners.size();
    for (const int next : order) {
      while (corners.size() >= kept + 2) {
        const Point last = points[corners.back()];
        const Point in = last - points[corners[corners.size() - 2]];
        const Point out = points[next] - last;
        if (in.x * out.y > in.y * out.x) break;
        corners.pop_back();
      }
      corners.push_back(next);
    }
    corners.pop_back();
    std::reverse(order.begin(), order.end());
  }
  return corners;
}

// Empty if the polygon is flat, or too nearly so at some corner.
std::vector<Edge> edges_of(const Point* points, int count) {
  const std::vector<int> corners = hull_corners(points, count);
  const std::size_t size = corners.size();
  if (size < 3) return {};
  std::vector<Edge> edges(size);
  for (std::size_t k = 0; k < size; ++k) {
    const int from = corners[k];
    const int to = corners[(k + 1) % size];
    const Point along = points[to] - points[from];
    const double span = norm(along);
    if (!(span > 1 / kWidestRange && span < kWidestRange)) return {};
    const Point normal{along.y / span, -along.x / span};
    const Point place = points[from] - points[corners[0]];
    const double offset = normal.x * place.x + normal.y * place.y;
    edges[k] = {points[from],
                along,
                1 / (along.x * along.x + along.y * along.y),
                static_cast<double>(k),
                normal,
                offset,
                from,
                to};
  }
  for (std::size_t k = 0; k < size; ++k) {
    if (cross(edges[k].normal, edges[(k + 1) % size].normal) < kLeastSine) return {};
  }
  return edges;
}

// Where a group's points lie.
struct Places {
  Register x[2], start[2], along[2], inverse_square;
  Register place, weight;  // along the edge, before and after the clamp
  RegisterMask is_ordinary, is_outside;
  const int* edge;

  DR_FN Register nearest(int i) const { return start[i] + weight * along[i]; }
  // On the rim of a corner's normal cone the edge counts.
  DR_FN RegisterMask is_at_corner() const {
    return either(greater(Register{}, place), greater(place, splat(1)));
  }
};

// Calls `run(group, places)` on each group of a chunk. The edges are chosen for a block of groups
// first, so that no look-up waits for its search.
template <class T, class Run>
DR_FN void for_each_place(const Job& job, const std::vector<Edge>& polygon, Chunk chunk, Run run) {
  constexpr int kTogether = 2;
  constexpr int kGroups = 8 * kTogether;
  const Edge* edges = polygon.data();
  const Edge* last = edges + polygon.size();
  const Point origin = edges->start;
  const Reals points = job.x;
  const double reach = kFarthestQuick * norm(edges[polygon.size() / 2].start - origin);
  for (Index first = chunk.begin; first < chunk.end; first += Index{kGroups} * kLanes) {
    const auto count = static_cast<int>(smaller<Index>(Index{kGroups} * kLanes, chunk.end - first));
    Register x[kGroups][2];
    Register heights[kGroups];
    int chosen[kGroups][kLanes];
    int groups = 0;
    for_each_group(first, first + count, [&](Group group) DR_INLINED {
      if (group.count == kLanes)
        return Group{group.first, kLanes}.rows<T>(points, 2).read(2, x[groups++]);
      group.rows<T>(points, 2).read(2, x[groups++]);
    });
    if (groups % kTogether != 0) x[groups][0] = x[groups][1] = Register{};
    for (int r = 0; r < groups; r += kTogether) {
      Register dx[kTogether];
      Register dy[kTogether];
      Register height[kTogether] = {};
      Register number[kTogether] = {};
      for (int k = 0; k < kTogether; ++k) {
        dx[k] = x[r + k][0] - origin.x;
        dy[k] = x[r + k][1] - origin.y;
      }
      for (const Edge* edge = edges; edge != last; ++edge) {
        for (int k = 0; k < kTogether; ++k) {
          const Register above = edge->normal.x * dx[k] + (edge->normal.y * dy[k] - edge->offset);
          number[k] = select(greater(above, height[k]), splat(edge->number), number[k]);
          height[k] = larger(above, height[k]);
        }
      }
      for (int k = 0; k < kTogether; ++k) {
        heights[r + k] = height[k];
        store(number[k], chosen[r + k]);
      }
    }
    const auto finish = [&](int r, int lanes) DR_INLINED {
      Register segment[6];
      picked(&edges->start.x, sizeof(Edge) / sizeof(double), chosen[r]).read(6, segment);
      Places at{};
      for (int i = 0; i < 2; ++i)
        at.x[i] = x[r][i], at.start[i] = segment[i], at.along[i] = segment[2 + i];
      at.inverse_square = segment[4];
      at.place = ((at.x[0] - at.start[0]) * at.along[0] + (at.x[1] - at.start[1]) * at.along[1]) *
                 at.inverse_square;
      at.weight = smaller(larger(at.place, Register{}), splat(1));
      at.is_ordinary =
          greater(splat(reach), magnitude(at.x[0] - origin.x) + magnitude(at.x[1] - origin.y));
      at.is_outside = greater(heights[r], Register{});
      at.edge = chosen[r];
      run(Group{first + Index{r} * kLanes, lanes}, at);
    };
    for (int r = 0; r < count / kLanes; ++r) finish(r, kLanes);
    if (count % kLanes != 0) finish(groups - 1, count % kLanes);
  }
}

// Faces as kernels/polytope.hpp saves them.
DR_LARGE void save_faces(const ForwardJob& job, const Edge* edges, Group group, const int* chosen,
                         unsigned are_outside, Register place) {
  for (int lane = 0; lane < group.count; ++lane) {
    const Edge& edge = edges[chosen[lane]];
    const double t = place[lane];
    const int outside = -static_cast<int>(are_outside >> lane & 1U);
    const int on_edge = outside & -static_cast<int>(t >= 0) & -static_cast<int>(t <= 1);
    const double weight = smaller(larger(t, 0.0), 1.0) * -on_edge;
    int* face = job.face + 3 * (group.first + lane);
    double* weights = job.dual + 3 * (group.first + lane);
    face[0] = (t > 1 ? edge.to : edge.from) | ~outside;
    face[1] = edge.to | ~on_edge;
    face[2] = -1;
    weights[0] = -outside - weight;
    weights[1] = weight;
    weights[2] = 0;
  }
}

double cost_of(const std::vector<Edge>& edges) {
  return 2 + 0.15 * static_cast<double>(edges.size());
}

template <class T>
void project(const ForwardJob& job, const std::vector<Edge>& edges, int threads, Leftovers& left) {
  share(Chunks::of(job.points, cost_of(edges), 256, 64), threads, [&](Chunk chunk) {
    for_each_place<T>(job, edges, chunk, [&](Group group, const Places& at) DR_INLINED {
      Register y[2];
      for (int i = 0; i < 2; ++i) y[i] = select(at.is_outside, at.nearest(i), at.x[i]);
      store_answers<T>(job, group, 2, at.x, y);
      if (job.save) save_faces(job, edges.data(), group, at.edge, bits_of(at.is_outside), at.place);
      left.add(group.first, group.count, bits_of(unless(at.is_ordinary)));
    });
  });
}

// The rules of kernels/polytope.hpp. `shift` moves the face, and `slide` tilts it.
DR_FN void credit_vertices(double* gradient, const Edge* edges, Group group, const Places& at,
                           RegisterMask counted, const Register* shift, Register slide) {
  Register shares[4];
  for (int i = 0; i < 2; ++i) {
    const Register to = at.weight * shift[i] + slide * (at.x[i] - at.nearest(i));
    shares[i] = select(counted, shift[i] - to, Register{});
    shares[2 + i] = select(counted, to, Register{});
  }
  double by_lane[kLanes][4];
  LaneRows<double>(by_lane[0], 4, kLanes).write(4, shares);
  for (int lane = 0; lane < group.count; ++lane) {
    const Edge& edge = edges[at.edge[lane]];
    for (int i = 0; i < 2; ++i) gradient[2 * edge.from + i] += by_lane[lane][i];
    for (int i = 0; i < 2; ++i) gradient[2 * edge.to + i] += by_lane[lane][2 + i];
  }
}

template <class T>
void pull_back(const BackwardJob& job, const std::vector<Edge>& edges, int threads,
               Leftovers& left) {
  GradientSums sums(job, job.points, cost_of(edges) + (job.wants_parameters() ? 4 : 1), 64);
  share(sums.chunks(), threads, [&](Chunk chunk) {
    double* gradient = sums.targets(chunk)[0].data;
    for_each_place<T>(job, edges, chunk, [&](Group group, const Places& at) DR_INLINED {
      Register gx[2];
      Register shift[2];
      Register slide{};
      if (job.distance) {
        const Register twice = 2 * group.numbers<T>(job.upstream);
        for (int i = 0; i < 2; ++i) {
          gx[i] = twice * select(at.is_outside, at.x[i] - at.nearest(i), Register{});
          shift[i] = -gx[i];
        }
      } else {
        Register g[2];
        group.rows<T>(job.upstream, 2).read(2, g);
        slide = (g[0] * at.along[0] + g[1] * at.along[1]) * at.inverse_square;
        slide = select(at.is_at_corner(), Register{}, slide);
        for (int i = 0; i < 2; ++i) {
          gx[i] = select(at.is_outside, slide * at.along[i], g[i]);
          shift[i] = g[i] - gx[i];
        }
      }
      if (job.x_gradient.data) group.rows<T>(job.x_gradient, 2).write(2, gx);
      const RegisterMask counted = both(at.is_ordinary, at.is_outside);
      if (gradient) credit_vertices(gradient, edges.data(), group, at, counted, shift, slide);
      left.add(group.first, group.count, bits_of(unless(at.is_ordinary)));
    });
  });
  sums.add_up();
}

std::vector<Edge> edges_of(const Job& job) {
  const Operand& vertices = job.parameters[0];
  if (job.shape.dim != 2 || !vertices.shared() || !all_finite(vertices.data, vertices.width)) {
    return {};
  }
  return edges_of(reinterpret_cast<const Point*>(vertices.data), job.shape.count);
}

}  // namespace

bool project_onto_polygon(const ForwardJob& job, int threads, Leftovers& left) {
  const std::vector<Edge> edges = edges_of(job);
  if (edges.empty()) return false;
  with_precision(job, [&](auto number) { project<decltype(number)>(job, edges, threads, left); });
  return true;
}

bool pull_back_polygon(const BackwardJob& job, int threads, Leftovers& left) {
  const std::vector<Edge> edges = edges_of(job);
  if (edges.empty()) return false;
  with_precision(job, [&](auto number) { pull_back<decltype(number)>(job, edges, threads, left); });
  return true;
}

}  // namespace drpinn

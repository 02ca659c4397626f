// A polygon shared by the batch. The nearest point lies on the edge whose line is farthest behind
// the point, so a point costs one comparison an edge and one clamp.
#include <numeric>
#include <tuple>

#include "cpu/across_points.hpp"
#include "cpu/bundle.hpp"
#include "cpu/lane_table.hpp"
#include "cpu/parallel.hpp"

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
  Point start, along;  // the edge is start + t along, 0 <= t <= 1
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
    edges[k] = {points[from], along, normal, offset, from, to};
  }
  for (std::size_t k = 0; k < size; ++k) {
    if (cross(edges[k].normal, edges[(k + 1) % size].normal) < kLeastSine) return {};
  }
  return edges;
}

constexpr int kSegmentWidth = 5;

// For each edge: its start, its direction, and the inverse of its squared length.
LaneTable segments_of(const std::vector<Edge>& edges) {
  LaneTable table(static_cast<int>(edges.size()), kSegmentWidth);
  int row = 0;
  for (const Edge& edge : edges) {
    const auto [x, y] = edge.along;
    const double values[] = {edge.start.x, edge.start.y, x, y, 1 / (x * x + y * y)};
    for (int i = 0; i < kSegmentWidth; ++i) table.at(row, i) = values[i];
    ++row;
  }
  return table;
}

// Faces as kernels/polytope.hpp saves them. On the rim of a corner's normal cone the edge counts.
void save_faces(const ForwardJob& job, const Edge* edges, Index first, int count,
                const Bundle& chosen, const Bundle& height, const Bundle& place) {
  for (int lane = 0; lane < count; ++lane) {
    const Edge& edge = edges[static_cast<int>(chosen[lane])];
    const double t = place[lane];
    const int outside = -static_cast<int>(height[lane] > 0);
    const int on_edge = outside & -static_cast<int>(t >= 0) & -static_cast<int>(t <= 1);
    const double weight = smaller(larger(t, 0.0), 1.0) * -on_edge;
    int* face = job.face + 3 * (first + lane);
    double* weights = job.dual + 3 * (first + lane);
    face[0] = (t > 1 ? edge.to : edge.from) | ~outside;
    face[1] = edge.to | ~on_edge;
    face[2] = -1;
    weights[0] = -outside - weight;
    weights[1] = weight;
    weights[2] = 0;
  }
}

// False if some finite point is so far away that the products overflow.
bool project_bundle(const ForwardJob& job, const std::vector<Edge>& edges,
                    const LaneTable& segments, Index first, int count) {
  Bundle x[2];
  load(job.x, first, 2, count, x);
  const Bundle bad = nan_unless_finite(x, 2);
  if (any(greater(magnitude(x[0]) + magnitude(x[1]) + bad, kWidestRange))) return false;
  const Bundle dx = x[0] - edges[0].start.x + bad;
  const Bundle dy = x[1] - edges[0].start.y;
  Bundle height(0.0);
  Bundle chosen(0.0);
  double number = 0;
  for (const Edge& edge : edges) {
    const Bundle above = edge.normal.x * dx + (edge.normal.y * dy - edge.offset);
    chosen = select(greater(above, height), number++, chosen);
    height = larger(above, height);
  }

  Bundle segment[kSegmentWidth];
  segments.pick(chosen, kSegmentWidth, segment);
  const Bundle* start = segment;
  const Bundle* along = segment + 2;
  const Bundle& inverse_square = segment[4];
  const Bundle place =
      ((x[0] - start[0]) * along[0] + (x[1] - start[1]) * along[1]) * inverse_square;
  const Bundle t = smaller(larger(place, 0.0), 1.0);
  Bundle y[2];
  for (int i = 0; i < 2; ++i) y[i] = select(greater(height, 0.0), start[i] + t * along[i], x[i]);
  store_answers(job, first, 2, count, x, y);
  if (job.save) save_faces(job, edges.data(), first, count, chosen, height, place);
  return true;
}

}  // namespace

bool project_onto_polygon(const ForwardJob& job, int threads) {
  const Operand& vertices = job.parameters[0];
  if (job.shape.dim != 2 || !vertices.shared() || !all_finite(vertices.data, vertices.width)) {
    return false;
  }
  const std::vector<Edge> edges =
      edges_of(reinterpret_cast<const Point*>(vertices.data), job.shape.count);
  if (edges.empty()) return false;
  const LaneTable segments = segments_of(edges);
  const double cost = 4 + 0.2 * static_cast<double>(edges.size());
  return for_all_bundles(job.points, cost, threads, [&](Index first, int count) {
    return project_bundle(job, edges, segments, first, count);
  });
}

}  // namespace drpinn

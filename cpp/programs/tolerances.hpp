// What both engines ask of an answer. An error is measured against the terms of its own equation.
#pragma once

namespace drpinn::programs {

// An answer is refined until it is exact, and is solved if it gets no further than acceptable.
constexpr double kExact = 1e-13, kAcceptable = 1e-9;
// For a projection, which promises to tell apart rows at an angle of 3e-14.
constexpr double kStrict = 1e-14;
// For a derivative, and for a point of the central path.
constexpr double kRefined = 1e-12;
// An equation's terms count as at least this share of the largest ones, whose rounding reaches it.
constexpr double kLeastShare = 1e-3;
// A number beyond this many times the typical ones is an outlier, and sets no tolerance for others.
constexpr double kOutlier = 1e6;
// Terms that cancel excuse no more than this, of the cost's gradient.
constexpr double kMostCancelled = 1e-7;
// A certificate may be exact only for a matrix whose entries differ by this share.
constexpr double kNegligible = 1e-9;
// How far Q, with its diagonal scaled to ones, may be from semidefinite, as a share of its largest
// row sum. Rounding to float32 or to six digits explains that much.
constexpr double kMostIndefinite = 2e-6;

}  // namespace drpinn::programs

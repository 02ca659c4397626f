// What is kept from call to call, in bounded memory. Nothing here waits for a lock, since a fork
// can leave one held for good: whoever finds it taken makes the thing anew.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstring>
#include <list>
#include <memory>
#include <mutex>
#include <vector>

#include "kernels/common.hpp"

namespace drpinn {

constexpr Index kMostKeptBytes = Index{1} << 28;

// The values that were asked for last. Each says how many `bytes()` it holds.
template <class Value>
class Recent {
 public:
  template <class Matches, class Make>
  std::shared_ptr<const Value> find(Matches matches, Make make) {
    if (const std::unique_lock lock(guard_, std::try_to_lock); lock) {
      const auto same =
          std::find_if(kept_.begin(), kept_.end(), [&](const auto& one) { return matches(*one); });
      if (same != kept_.end()) {
        kept_.splice(kept_.begin(), kept_, same);
        return kept_.front();
      }
    }
    std::shared_ptr<const Value> made = make();
    if (const std::unique_lock lock(guard_, std::try_to_lock); lock) kept_.push_front(made);
    trim();
    return made;
  }

  // Also for values that have grown since they were made.
  void trim() {
    const std::unique_lock lock(guard_, std::try_to_lock);
    if (!lock) return;
    Index total = 0;
    int count = 0;
    kept_.remove_if([&](const auto& one) {
      const Index bytes = one->bytes();
      if (count == kMost || total + bytes > kMostKeptBytes) return true;
      total += bytes, ++count;
      return false;
    });
  }

 private:
  static constexpr int kMost = 8;
  std::mutex guard_;
  std::list<std::shared_ptr<const Value>> kept_;
};

// Workspaces to use again, since fresh pages cost more than a small solve.
template <class Value>
class Pool {
 public:
  template <class... Given>
  std::unique_ptr<Value> take(const Given&... given) {
    if (const std::unique_lock lock(guard_, std::try_to_lock); lock && !idle_.empty()) {
      std::unique_ptr<Value> value = std::move(idle_.back());
      idle_.pop_back();
      bytes_ -= value->bytes();
      return value;
    }
    return std::make_unique<Value>(given...);
  }

  void give_back(std::unique_ptr<Value> value) {
    const std::unique_lock lock(guard_, std::try_to_lock);
    if (!lock || bytes_ + value->bytes() > kMostKeptBytes / 4) return;
    bytes_ += value->bytes();
    idle_.push_back(std::move(value));
  }

  Index bytes() const { return bytes_; }

 private:
  std::mutex guard_;
  std::vector<std::unique_ptr<Value>> idle_;
  std::atomic<Index> bytes_{0};
};

// A copy of the bytes that something was prepared from.
class Fingerprint {
 public:
  struct Span {
    const void* data;
    Index bytes;
  };

  // Bytes that are too many to keep match nothing.
  explicit Fingerprint(const std::vector<Span>& spans) {
    for (const Span span : spans) bytes_ += span.bytes;
    if (bytes_ > kMostKeptBytes) return;
    for (const Span span : spans) {
      const auto* first = static_cast<const std::byte*>(span.data);
      copies_.emplace_back(first, first + span.bytes);
    }
  }

  bool matches(const std::vector<Span>& spans) const {
    const auto same = [](const std::vector<std::byte>& copy, Span span) {
      return static_cast<Index>(copy.size()) == span.bytes &&
             (copy.empty() || std::memcmp(copy.data(), span.data, copy.size()) == 0);
    };
    return std::equal(copies_.begin(), copies_.end(), spans.begin(), spans.end(), same);
  }

  Index bytes() const { return bytes_; }

 private:
  std::vector<std::vector<std::byte>> copies_;
  Index bytes_ = 0;
};

template <class T>
Fingerprint::Span span_of(const std::vector<T>& items) {
  return {items.data(), static_cast<Index>(items.size() * sizeof(T))};
}

template <class... Vectors>
Index bytes_of(const Vectors&... vectors) {
  return (static_cast<Index>(vectors.size() * sizeof(*vectors.data())) + ...);
}

}  // namespace drpinn

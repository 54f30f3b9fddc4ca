// Working memory. It is counted, so that the gradient-cost meter can be told of it.
#pragma once

#include <new>
#include <vector>

#include "call.h"

namespace ddn {

template <class T>
struct CountingAllocator {
  using value_type = T;
  static constexpr std::align_val_t CACHE_LINE{64};

  CountingAllocator() = default;
  template <class U>
  CountingAllocator(const CountingAllocator<U>&) {}

  T* allocate(std::size_t count) {
    void* memory = ::operator new(count * sizeof(T), CACHE_LINE);
    Working::call().count_scratch(Index(count * sizeof(T)));
    return static_cast<T*>(memory);
  }

  void deallocate(T* memory, std::size_t count) {
    Working::call().count_scratch(-Index(count * sizeof(T)));
    ::operator delete(memory, CACHE_LINE);
  }

  template <class U>
  void construct(U* place) {
    ::new (static_cast<void*>(place)) U;
  }

  bool operator==(const CountingAllocator&) const { return true; }
  bool operator!=(const CountingAllocator&) const { return false; }
};

// `Scratch<T>(count)` leaves its numbers unset, and `Scratch<T>(count, 0)` zeroes them.
template <class T>
using Scratch = std::vector<T, CountingAllocator<T>>;

}  // namespace ddn

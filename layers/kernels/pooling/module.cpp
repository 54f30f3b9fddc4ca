// Robust vector pooling's kernels. pooling/compiled.py calls them, with tensors that are not empty.
#include "../binding.h"
#include "backward.h"
#include "forward.h"
#include "spread.h"

namespace ddn::pooling {
namespace {

// Braces evaluate their contents in order, which is the order of the arguments.

template <class T>
Batch<T> read_batch(Arguments& in) {
  return {in.tensor<const T>(), in.tensor<const T>(), in.tensor<const T>(), Kind(in.integer()),
          in.flag()};
}

Stopping read_stopping(Arguments& in) { return {in.number(), in.number(), in.integer()}; }

template <class T>
void forward_in(Arguments& in) {
  const Forward<T> call{read_batch<T>(in), read_stopping(in), in.tensor<const T>(),
                        in.tensor<T>(),    in.tensor<T>(),    in.tensor<bool>(),
                        in.tensor<bool>(), in.tensor<bool>(), in.tensor<std::int64_t>()};
  in.run([&] { call.run(); });
}

template <class T>
void backward_in(Arguments& in) {
  const Backward<T> call{read_batch<T>(in),    read_stopping(in),       in.tensor<const T>(),
                         in.tensor<const T>(), in.tensor<const bool>(), in.tensor<T>(),
                         in.tensor<T>(),       in.tensor<T>()};
  in.run([&] { call.run(); });
}

template <class T>
void spread_in(Arguments& in) {
  const View<const T> x = in.tensor<const T>(), weights = in.tensor<const T>();
  const bool channelwise = in.flag();
  const View<T> spreads = in.tensor<T>();
  in.run([&] {
    for_samples(x.size[0], Spread<T>::SIZE * x.size[1], 1, [&](const Team&) {
      return [&, spread = Spread<T>(x, weights, channelwise)](Index sample) mutable {
        spreads(sample) = spread.of(sample);
      };
    });
  });
}

void forward(Arguments& in) {
  in.next_is_double() ? forward_in<double>(in) : forward_in<float>(in);
}

void backward(Arguments& in) {
  in.next_is_double() ? backward_in<double>(in) : backward_in<float>(in);
}

void spread(Arguments& in) { in.next_is_double() ? spread_in<double>(in) : spread_in<float>(in); }

}  // namespace
}  // namespace ddn::pooling

DDN_MODULE(ddn::exported<ddn::pooling::forward>("forward"),
           ddn::exported<ddn::pooling::backward>("backward"),
           ddn::exported<ddn::pooling::spread>("spread"))

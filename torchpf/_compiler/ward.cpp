// Ward's clustering of weighted points, by chains of nearest neighbours. `_algebra/grouping.py` has the definition.

#include <cmath>
#include <cstdint>
#include <vector>

namespace {

// `distance` is n × n in rows of `stride`, and is overwritten. A point that is gone has NaN for its `inverse` weight.
void join_all(double* distance, const double* weight, int64_t n, int64_t stride, int64_t* parent, double* height) {
  std::vector<double> inverses(n), costs(n);
  std::vector<int64_t> chain;
  double *const inverse = inverses.data(), *const cost = costs.data();
  for (int64_t i = 0; i < n; ++i) inverse[i] = 1 / weight[i];
  for (int64_t left = n, first = 0; left > 1;) {
    while (std::isnan(inverse[first])) ++first;
    if (chain.empty()) chain.push_back(first);
    int64_t i = chain.back(), j = 0;
    const double own = inverse[i], *row = distance + i * stride;
    double least = INFINITY;
    inverse[i] = NAN;
#pragma omp simd reduction(min : least)
    for (int64_t k = 0; k < n; ++k) {
      const double value = row[k] / (own + inverse[k]);
      cost[k] = value < INFINITY ? value : INFINITY;
      least = cost[k] < least ? cost[k] : least;
    }
    inverse[i] = own;
    if (least == INFINITY) return;
    // The pair's own cost may differ in its last digit from the other side, and the chain must not turn back on itself.
    if (chain.size() < 2 || cost[j = chain[chain.size() - 2]] > least + 1e-13 * std::abs(least)) {
      for (j = 0; cost[j] != least;) ++j;
      if (static_cast<int64_t>(chain.size()) <= left) {
        chain.push_back(j);
        continue;
      }
    }
    chain.resize(chain.size() > static_cast<size_t>(left) ? 0 : chain.size() - 2);
    if (inverse[j] < inverse[i] || (inverse[j] == inverse[i] && j < i)) std::swap(i, j);
    const double kept = inverse[j] / (inverse[i] + inverse[j]), taken = inverse[i] / (inverse[i] + inverse[j]);
    double* const joined = distance + i * stride;
    const double *other = distance + j * stride, within = kept * taken * joined[j];
#pragma omp simd
    for (int64_t k = 0; k < n; ++k) joined[k] = kept * joined[k] + taken * other[k] - within;
    for (int64_t k = 0; k < n; ++k) distance[k * stride + i] = joined[k];
    parent[j] = i, height[j] = least, inverse[i] *= kept, inverse[j] = NAN, --left;
  }
}

}  // namespace

// Each of `sets` has room for `size` points, and those that are there come first.
extern "C" void ward(double* distance, const double* weight, int64_t sets, int64_t size, int64_t* parent, double* height,
                     int64_t threads) {
#pragma omp parallel for num_threads(threads) schedule(dynamic) if (sets > 1 && size > 32)
  for (int64_t set = 0; set < sets; ++set) {
    int64_t n = 0;
    while (n < size && weight[set * size + n] > 0) ++n;
    join_all(distance + set * size * size, weight + set * size, n, size, parent + set * size, height + set * size);
  }
}

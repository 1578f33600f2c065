// Ward's clustering of weighted points, by chains of nearest neighbours. `_algebra/grouping.py` has the definition.

class Clusters {
 public:
  // Finds the squared distances of all pairs. The rows of that matrix are padded to whole tiles.
  void measure(const double* points, const double* weight, int64_t n, int64_t size) {
    n_ = n, stride_ = (n + tile_width - 1) / tile_width * tile_width;
    const int64_t rows = n + tile_numbers;
    points_.assign(points, points + n * size), points_.resize(rows * size);
    swapped_.assign(size * stride_, 0), distance_.resize(rows * stride_), cost_.resize(n), inverse_.resize(n);
    for (int64_t i = 0; i < n; ++i) {
      inverse_[i] = 1 / weight[i];
      for (int64_t k = 0; k < size; ++k) swapped_[(k < size / 2 ? k + size / 2 : k - size / 2) * stride_ + i] = *points++;
    }
    for (int64_t j = 0; j < n; j += tile_width) {
      for (int64_t i = 0; i < std::min(n, j + tile_width); i += tile_numbers) {
        const Tile tile(size, &swapped_[j], stride_, &points_[i * size], 1, size);
        FOR(x, tile_numbers) std::memcpy(row(i + x) + j, tile.sum[x], sizeof tile.sum[x]);
      }
    }
    for (int64_t i = 0; i < n; ++i) for (int64_t j = 0; j < i; ++j) row(i)[j] = row(j)[i];
  }

  // Notes for each point which one it joins, and at what cost.
  void join_all() {
    parent_.resize(n_), height_.assign(n_, INFINITY), chain_.clear();
    std::iota(parent_.begin(), parent_.end(), 0);
    for (int64_t left = n_, first = 0; left > 1;) {
      while (std::isnan(inverse_[first])) ++first;
      if (chain_.empty()) chain_.push_back(first);
      const int64_t i = chain_.back(), length = chain_.size();
      const double least = costs_from(i);
      if (least == INFINITY) return;
      const bool mutual = length > 1 && cost_[chain_[length - 2]] == least;
      const int64_t j = mutual ? chain_[length - 2] : std::find(cost_.begin(), cost_.end(), least) - cost_.begin();
      // Only rounding can lead a chain back into itself.
      const auto met = std::find(chain_.begin(), chain_.end(), j);
      if (met == chain_.end()) {
        chain_.push_back(j);
      } else {
        chain_.erase(met, chain_.end()), join(i, j, least), --left;
      }
    }
  }

  // Keeps the joins that cost at most `free` or are needed to leave `most` clusters, and names each point's leader.
  void cut(int64_t most, double free, int64_t first, int64_t* leader) {
    chain_.resize(n_);
    std::iota(chain_.begin(), chain_.end(), 0);
    const auto kept = chain_.begin() + std::max<int64_t>(n_ - most, 0);
    std::nth_element(chain_.begin(), kept, chain_.end(), [&](int64_t i, int64_t j) {
      return std::pair(height_[i], i) < std::pair(height_[j], j);
    });
    for (auto i = kept; i < chain_.end(); ++i) if (height_[*i] > free) parent_[*i] = *i;
    for (int64_t i = 0, j = 0; i < n_; leader[i] = first + j, j = ++i) while (parent_[j] != j) j = parent_[j];
  }

 private:
  double* row(int64_t i) { return &distance_[i * stride_]; }

  double costs_from(int64_t i) {
    const double own = inverse_[i], *distance = row(i), *inverse = inverse_.data();
    double least = INFINITY, *cost = cost_.data();
    inverse_[i] = NAN;
#pragma omp simd reduction(min : least)
    for (int64_t k = 0; k < n_; ++k) {
      const double value = distance[k] / (own + inverse[k]), number = value < INFINITY ? value : INFINITY;
      cost[k] = number, least = number < least ? number : least;
    }
    inverse_[i] = own;
    return least;
  }

  // The heavier point stands for both.
  void join(int64_t i, int64_t j, double cost) {
    if (std::pair(inverse_[j], j) < std::pair(inverse_[i], i)) std::swap(i, j);
    const double sum = inverse_[i] + inverse_[j], kept = inverse_[j] / sum, taken = inverse_[i] / sum;
    double* const joined = row(i);
    const double *other = row(j), within = kept * taken * joined[j];
#pragma omp simd
    for (int64_t k = 0; k < n_; ++k) joined[k] = kept * joined[k] + taken * other[k] - within;
    for (int64_t k = 0; k < n_; ++k) row(k)[i] = joined[k];
    parent_[j] = i, height_[j] = cost, inverse_[i] *= kept, inverse_[j] = NAN;
  }

  int64_t n_ = 0, stride_ = 0;
  std::vector<double> points_, swapped_, distance_, cost_, height_;
  std::vector<double> inverse_;  // of each weight, and NaN for a point that is gone
  std::vector<int64_t> parent_, chain_;
};

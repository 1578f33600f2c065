// Sums of products. In each function, `p` points into the words of an instruction, which program.h describes.

template <int L>
INLINE Lanes<L> dot(const int32_t*& p, const Lanes<L>* frame, const double* uniform, int varying, int uniforms) {
  Lanes<L> sum;
  const int64_t a = *p++, b = *p++;
  if (varying) {
    --varying;
    EACH sum.part[v] = frame[a].part[v] * frame[b].part[v];
  } else {
    --uniforms;
    EACH sum.part[v] = frame[a].part[v] * uniform[b];
  }
  for (; varying; --varying, p += 2) {
    EACH sum.part[v] = multiply_add(frame[p[0]].part[v], frame[p[1]].part[v], sum.part[v]);
  }
  for (; uniforms; --uniforms, p += 2) EACH sum.part[v] = multiply_add(frame[p[0]].part[v], uniform[p[1]], sum.part[v]);
  return sum;
}

// A tile of a matrix product, whose sums stay in registers: two vectors from each of `depth` lines, times six numbers.
constexpr int tile_vectors = 2, tile_numbers = 6, tile_width = tile_vectors * width;
struct Tile {
  Vec sum[tile_numbers][tile_vectors];

  INLINE Tile(int64_t depth, const double* vectors, int64_t stride, const double* numbers, int64_t down, int64_t across) {
    FOR(j, tile_numbers) FOR(v, tile_vectors) sum[j][v] = Vec{};
    for (; depth; --depth, vectors += stride, numbers += down) {
      const LooseVec* line = reinterpret_cast<const LooseVec*>(vectors);
      FOR(j, tile_numbers) FOR(v, tile_vectors) sum[j][v] += line[v] * numbers[j * across];
    }
  }
};

// A product with a uniform matrix. The vectors run across the sequences, or for a lone one across the columns.
template <int L>
NOINLINE const int32_t* layer(const int32_t* p, Lanes<L>* frame, const double* uniform, double* scratch) {
  const int64_t rows = p[0], columns = p[1], depth = p[2];
  const double* matrix = uniform + p[3];
  const int32_t *left = p + 4, *out = left + rows * depth;
  if constexpr (L == 1) {
    for (int64_t i = 0; i < rows * depth; ++i) scratch[i] = frame[left[i]].lane[0];
    for (int64_t i = 0; i < rows; i += tile_numbers) {
      for (int64_t j = 0; j < columns; j += tile_width) {
        const Tile tile(depth, matrix + j, columns, scratch + i * depth, 1, depth);
        alignas(64) double sums[tile_numbers][tile_width];
        std::memcpy(sums, tile.sum, sizeof sums);
        for (int64_t x = 0; x < std::min<int64_t>(tile_numbers, rows - i); ++x) {
          const int32_t* to = out + (i + x) * columns + j;
          for (int64_t y = 0; y < std::min<int64_t>(tile_width, columns - j); ++y) frame[to[y]].lane[0] = sums[x][y];
        }
      }
    }
  } else {
    constexpr uint64_t parts = Lanes<L>::parts;
    for (uint64_t i = 0, vectors = rows * parts; i < vectors; i += tile_vectors) {
      FOR(v, tile_vectors) {
        const uint64_t at = std::min(i + v, vectors - 1);
        for (int64_t k = 0; k < depth; ++k) {
          reinterpret_cast<Vec*>(scratch)[k * tile_vectors + v] = frame[left[at / parts * depth + k]].part[at % parts];
        }
      }
      for (int64_t j = 0; j < columns; j += tile_numbers) {
        const Tile tile(depth, scratch, tile_width, matrix + j, columns, 1);
        FOR(y, tile_numbers) FOR(v, tile_vectors) if (j + y < columns && i + v < vectors) {
          frame[out[(i + v) / parts * columns + j + y]].part[(i + v) % parts] = tile.sum[y][v];
        }
      }
    }
  }
  return out + rows * columns;
}

// The gradient of a layer's matrix. The sequences are further terms of each sum. Its rows are padded to whole tiles.
template <int L>
NOINLINE const int32_t* accumulate_product(const int32_t* p, const Lanes<L>* frame, const Lanes<L>& mask,
                                           double* accumulators, double* scratch) {
  const int64_t rows = p[0], columns = p[1], depth = p[2], stride = (columns + 15) / 16 * 16, terms = depth * L;
  const int32_t *left = p + 4, *right = left + rows * depth;
  double *panel = scratch, *numbers = panel + terms * tile_width;
  for (int64_t i = 0; i < rows * depth; ++i) reinterpret_cast<Lanes<L>*>(numbers)[i] = masked(mask, frame[left[i]]);
  for (int64_t j = 0; j < columns; j += tile_width) {
    for (int64_t y = 0; y < tile_width; ++y) {
      for (int64_t k = 0; k < depth; ++k) {
        const Lanes<L> value = masked(mask, frame[right[std::min(j + y, columns - 1) * depth + k]]);
        FOR(i, L) panel[(k * L + i) * tile_width + y] = value.lane[i];
      }
    }
    for (int64_t i = 0; i < rows; i += tile_numbers) {
      const Tile tile(terms, panel, tile_width, numbers + i * terms, 1, terms);
      FOR(x, tile_numbers) if (i + x < rows) {
        FOR(v, tile_vectors) reinterpret_cast<LooseVec*>(accumulators + p[3] + (i + x) * stride + j)[v] += tile.sum[x][v];
      }
    }
  }
  return right + columns * depth;
}

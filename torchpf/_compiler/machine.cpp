// Runs a tape over a batch, with one member in each SIMD lane. A slot holds one number for a block of members.
//
//   input   slot tensor column, and likewise output, and add
//   fill    slot pool
//   dot     slot n m, then n pairs (slot, slot) and m pairs (slot, pool): the sum of their products
//   total   position n m ...: such a sum, added up over the members
//   product r c k, then r rows of k slots, c columns of k places in the pool, and the r × c slots of the result
//   totals  r c k, then r rows and c columns of k slots, and the r × c positions to which the result is added
//   others  slot, then the slots of the operands
//
// A matrix product copies its operands into the lowest (r + c + 6) k slots, which the tape leaves free.
// machine.py defines OPERATIONS, UNARY and BINARY before this text.

#include <ATen/cpu/vec/vec.h>

#include <algorithm>
#include <cstdint>
#include <new>
#include <vector>

namespace {

using Vec = at::vec::Vectorized<double>;

#define NAME(name) op_##name,
enum Operation { OPERATIONS(NAME) };
enum Type { float64, float32, int64, boolean };

struct Job {
  const int32_t *code, *end;
  const double* pool;
  void* const* tensors;
  const int64_t* layouts;  // each tensor's type and row length
};

template <typename F>
void with_column(const Job& job, int tensor, int offset, F visit) {
  const int64_t length = job.layouts[2 * tensor + 1];
  switch (job.layouts[2 * tensor]) {
    case float64: return visit(static_cast<double*>(job.tensors[tensor]) + offset, length);
    case float32: return visit(static_cast<float*>(job.tensors[tensor]) + offset, length);
    case int64: return visit(static_cast<int64_t*>(job.tensors[tensor]) + offset, length);
    case boolean: return visit(static_cast<bool*>(job.tensors[tensor]) + offset, length);
  }
}

// Good to a few units in the last place. Vec::tanh takes five times as long, which is most of a network's time.
// With 2|x| = n log 2 + r, exp(r) is its Padé approximant (even + odd) / (even − odd), so one division serves both.
C10_ALWAYS_INLINE Vec fast_tanh(Vec x) {
  using at::vec::fmadd;
  const Vec one(1), size = x.abs(), y = at::vec::clamp_max(size + size, Vec(40));
  // Adding 2⁵² rounds n, and leaves the exponent of 2ⁿ in the lowest bits.
  const Vec magic(0x1p52 + 1023), shifted = fmadd(y, Vec(0x1.71547652b82fep0), magic), n = shifted - magic;
  const Vec power = at::vec::cast<double>(at::vec::cast<int64_t>(shifted) << at::vec::Vectorized<int64_t>(52));
  // One word of log 2 is enough: where n is large, tanh hardly depends on r.
  const Vec r = fmadd(n, Vec(-0x1.62e42fefa39efp-1), y), square = r * r;
  const Vec even = fmadd(fmadd(square + Vec(840), square, Vec(75600)), square, Vec(665280));
  const Vec odd = fmadd(fmadd(Vec(42), square, Vec(10080)), square, Vec(332640)) * r;
  const Vec less = power - one, more = power + one;
  return (fmadd(less, even, more * odd) / fmadd(more, even, less * odd)) | (x & Vec(-0.));
}

Vec to_float(Vec x) {
  return x.map([](double value) -> double {
    const volatile float rounded = value;  // else GCC's vectoriser drops the round trip
    return rounded;
  });
}

#define FOR(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < count; ++index)
#define EACH FOR(v, N)

C10_ALWAYS_INLINE double add_lanes(Vec x) {
  alignas(64) double lanes[Vec::size()];
  x.store(lanes);
  double sum = lanes[0];
  FOR(i, Vec::size() - 1) sum += lanes[i + 1];
  return sum;
}

// Adds `terms` products to `sum`. A narrow block takes several at a time, so that none waits for the one before.
template <int N, bool pooled>
C10_ALWAYS_INLINE void add_products(Vec* sum, int terms, const int32_t*& p, const Vec* memory, const double* pool) {
  const auto add_to = [&](Vec* target) C10_ALWAYS_INLINE_ATTRIBUTE {
    const int64_t a = *p++, b = *p++;
    EACH target[v] = at::vec::fmadd(memory[a * N + v], pooled ? Vec(pool[b]) : memory[b * N + v], target[v]);
  };
  if (N == 1 && terms >= 4) {
    Vec others[] = {Vec(0), Vec(0), Vec(0)};
    for (; terms >= 4; terms -= 4) add_to(sum), add_to(others), add_to(others + 1), add_to(others + 2);
    *sum = (*sum + others[0]) + (others[1] + others[2]);
  }
  for (; terms; --terms) add_to(sum);
}

// Lays out line(i, k) so that `tile` lines can be read side by side. The last line fills up the last tile.
template <int tile, typename T, typename Line>
C10_ALWAYS_INLINE T* pack(T* out, int64_t lines, int64_t depth, Line line) {
  for (int64_t i = 0; i < lines; i += tile) {
    for (int64_t k = 0; k < depth; ++k) FOR(x, tile) *out++ = line(std::min(i + x, lines - 1), k);
  }
  return out;
}

// Calls store(i, j, Σₖ row(i, k) · column(j, k)), a tile at a time, whose sums stay in registers.
template <typename Row, typename Column, typename Store>
C10_ALWAYS_INLINE void multiply(int64_t rows, int64_t columns, int64_t depth, Vec* left, Row row, Column column,
                                Store store) {
  constexpr int height = 2, width = 6;
  auto* right = reinterpret_cast<decltype(column(0, 0))*>(pack<height>(left, rows, depth, row));
  pack<width>(right, columns, depth, column);
  for (int64_t i = 0; i < rows; i += height) {
    for (int64_t j = 0; j < columns; j += width) {
      Vec sums[height][width];
      FOR(x, height) FOR(y, width) sums[x][y] = Vec(0);
      const Vec* a = left + i * depth;
      for (auto *b = right + j * depth, *end = b + width * depth; b != end; a += height, b += width) {
        FOR(y, width) FOR(x, height) sums[x][y] = at::vec::fmadd(a[x], Vec(b[y]), sums[x][y]);
      }
      FOR(x, height) FOR(y, width) if (i + x < rows && j + y < columns) store(i + x, j + y, sums[x][y]);
    }
  }
}

// Each of a slot's N vectors is a row of its own. Returns the next instruction.
template <int N>
C10_NOINLINE const int32_t* run_product(const int32_t* p, Vec* memory, const double* pool) {
  const int64_t rows = p[0], columns = p[1], depth = p[2];
  const int32_t *left = p + 3, *right = left + rows * depth, *out = right + columns * depth;
  multiply(
      rows * N, columns, depth, memory,
      [=](uint64_t i, int64_t k) { return memory[left[i / N * depth + k] * N + i % N]; },
      [=](int64_t j, int64_t k) { return pool[right[j * depth + k]]; },
      [=](uint64_t i, int64_t j, Vec sum) { memory[out[i / N * columns + j] * N + i % N] = sum; });
  return out + rows * columns;
}

// A slot's N vectors are further terms of the sum. Only the first `count` lanes take part.
template <int N>
C10_NOINLINE const int32_t* run_totals(const int32_t* p, Vec* memory, double* totals, int64_t count) {
  const int64_t rows = p[0], columns = p[1], depth = p[2];
  const int32_t *left = p + 3, *out = left + (rows + columns) * depth;
  Vec used[N];
  EACH used[v] = Vec::arange(v * Vec::size(), 1) < Vec(count);
  const auto line = [&](int64_t i, uint64_t k) { return memory[left[i * depth + k / N] * N + k % N] & used[k % N]; };
  multiply(
      rows, columns, depth * N, memory, line, [&](int64_t j, int64_t k) { return line(rows + j, k); },
      [=](int64_t i, int64_t j, Vec sum) { totals[out[i * columns + j]] += add_lanes(sum); });
  return out + rows * columns;
}

// The members in the first `count` of `rows`, at most N vectors of them. Spare lanes repeat the last member.
template <int N>
void run_block(const Job& job, const int64_t* rows, int64_t count, Vec* memory, double* totals) {
  constexpr int64_t lanes = N * Vec::size();
  const int32_t* p = job.code;
  alignas(64) double numbers[lanes];
  const auto slot = [&] { return memory + int64_t{*p++} * N; };
  const auto sum_of_products = [&](Vec* sum) C10_ALWAYS_INLINE_ATTRIBUTE {
    const int own = *p++, pooled = *p++;
    EACH sum[v] = Vec(0);
    add_products<N, false>(sum, own, p, memory, job.pool);
    add_products<N, true>(sum, pooled, p, memory, job.pool);
  };

#define CASE(name, operands, value)                                                                         \
  case op_##name: {                                                                                         \
    Vec* out = slot();                                                                                      \
    [[maybe_unused]] const Vec *a = slot(), *b = operands > 1 ? slot() : a, *c = operands > 2 ? slot() : a; \
    for (int v = 0; v < N; ++v) out[v] = value;                                                             \
    break;                                                                                                  \
  }
#define UNARY_CASE(name) CASE(name, 1, a[v].name())
#define BINARY_CASE(name) CASE(name, 2, a[v].name(b[v]))

  while (p != job.end) {
    switch (*p++) {
      case op_input: {
        Vec* out = slot();
        with_column(job, p[0], p[1], [&](auto* data, int64_t length) {
          for (int64_t i = 0; i < lanes; ++i) numbers[i] = data[rows[std::min(i, count - 1)] * length];
        });
        EACH out[v] = Vec::loadu(numbers + v * Vec::size());
        p += 2;
        break;
      }
      case op_output:
      case op_add: {
        const bool add = p[-1] == op_add;
        const Vec* a = slot();
        EACH a[v].store(numbers + v * Vec::size());
        with_column(job, p[0], p[1], [&](auto* data, int64_t length) {
          for (int64_t i = 0; i < count; ++i) data[rows[i] * length] = numbers[i] + (add ? data[rows[i] * length] : 0);
        });
        p += 2;
        break;
      }
      case op_fill: {
        Vec *out = slot(), value(job.pool[*p++]);
        EACH out[v] = value;
        break;
      }
      case op_dot: {
        Vec* out = slot();
        Vec sum[N];
        sum_of_products(sum);
        EACH out[v] = sum[v];
        break;
      }
      case op_total: {
        double& total = totals[*p++];
        Vec sum[N];
        sum_of_products(sum);
        if (count == lanes) {
          EACH if (v) sum[0] = sum[0] + sum[v];
          total += add_lanes(sum[0]);
        } else {
          EACH sum[v].store(numbers + v * Vec::size());
          for (int i = 0; i < count; ++i) total += numbers[i];
        }
        break;
      }
      case op_product: p = run_product<N>(p, memory, job.pool); break;
      case op_totals: p = run_totals<N>(p, memory, totals, count); break;
      CASE(div, 2, a[v] / b[v])
      CASE(maximum, 2, at::vec::maximum(a[v], b[v]))
      CASE(minimum, 2, at::vec::minimum(a[v], b[v]))
      CASE(tanh, 1, fast_tanh(a[v]))
      CASE(tanh_backward, 2, a[v] * (Vec(1) - b[v] * b[v]))
      CASE(float, 1, to_float(a[v]))
      CASE(where, 3, Vec::blendv(b[v], c[v], a[v] == Vec(0)))
      UNARY(UNARY_CASE)
      BINARY(BINARY_CASE)
    }
  }
}

// In vectors. Wide blocks spread the cost of decoding, and narrow ones waste fewer lanes.
int64_t block_width(int64_t count) { return count > 4 * Vec::size() ? 8 : count > Vec::size() ? 4 : 1; }

// One thread's members.
void run_rows(const Job& job, const int64_t* rows, int64_t count, Vec* memory, double* totals) {
  while (count) {
    const int64_t width = block_width(count), taken = std::min<int64_t>(count, width * Vec::size());
    (width == 8 ? run_block<8> : width == 4 ? run_block<4> : run_block<1>)(job, rows, taken, memory, totals);
    rows += taken, count -= taken;
  }
}

}  // namespace

// Runs those of `count` rows from `first` on that are `active`, or all if that is null. Returns 0, or 1 if memory ran
// out. What is added to the totals depends on the number of threads, but not on their timing.
extern "C" C10_EXPORT int run(const int32_t* code, int64_t words, int64_t slots, const int64_t* layouts,
                              const double* pool, void* const* tensors, const bool* active, double* totals,
                              int64_t shared, int64_t threads, int64_t first, int64_t count) try {
  const Job job{code, code + words, pool, tensors, layouts};
  std::vector<int64_t> rows;
  for (int64_t row = first; row < first + count; ++row) {
    if (!active || active[row]) rows.push_back(row);
  }
  const int64_t batch = rows.size(), vectors = (batch + Vec::size() - 1) / Vec::size();
  const int64_t size = slots * block_width(batch);
  const int64_t parts = std::clamp<int64_t>(std::min(vectors / 4, vectors * words / 20000), 1, threads);
  thread_local std::vector<Vec> kept;  // between calls, since fresh pages cost more than a small tape
  if (static_cast<int64_t>(kept.size()) < parts * size) kept.resize(parts * size);
  Vec* memory = kept.data();
  std::vector<double> sums((parts - 1) * shared);
#pragma omp parallel for num_threads(threads) if (parts > 1)
  for (int64_t part = 0; part < parts; ++part) {
    const int64_t begin = vectors * part / parts * Vec::size(), end = vectors * (part + 1) / parts * Vec::size();
    double* own = part ? sums.data() + (part - 1) * shared : totals;
    run_rows(job, rows.data() + begin, std::min(end, batch) - begin, memory + part * size, own);
  }
  for (int64_t part = 1; part < parts; ++part) {
    for (int64_t i = 0; i < shared; ++i) totals[i] += sums[(part - 1) * shared + i];
  }
  return 0;
} catch (const std::bad_alloc&) {
  return 1;
}

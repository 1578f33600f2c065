// Runs a tape over a batch, with one member in each SIMD lane. A slot holds one number for a block of members.
//
//   input   slot tensor column         output  slot tensor column        fill  slot pool
//   dot     slot n m, then n pairs (slot, slot) and m pairs (slot, pool): the sum of their products
//   total   position n m ...: such a sum, added up over the members
//   others  slot, then the slots of the operands
//
// machine.py defines OPERATIONS, UNARY and BINARY before this text.

#include <ATen/cpu/vec/vec.h>
#include <omp.h>

#include <algorithm>
#include <cstdint>
#include <memory>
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
  int64_t slots, batch;
};

template <typename F>
void with_column(const Job& job, int tensor, int column, int64_t row, F visit) {
  const int64_t length = job.layouts[2 * tensor + 1], offset = row * length + column;
  switch (job.layouts[2 * tensor]) {
    case float64: return visit(static_cast<double*>(job.tensors[tensor]) + offset, length);
    case float32: return visit(static_cast<float*>(job.tensors[tensor]) + offset, length);
    case int64: return visit(static_cast<int64_t*>(job.tensors[tensor]) + offset, length);
    case boolean: return visit(static_cast<bool*>(job.tensors[tensor]) + offset, length);
  }
}

// e / (e + 2) for e = expm1(2|x|), good to a few units in the last place. Vec::tanh takes five times as long, which
// is most of a network's time.
C10_ALWAYS_INLINE Vec fast_tanh(Vec x) {
  using at::vec::fmadd;
  const Vec one(1), y = at::vec::clamp_max(x.abs() * Vec(2), Vec(40));
  // y = n log 2 + r. Adding 2⁵² rounds n, and leaves the exponent of 2ⁿ in the lowest bits.
  const Vec magic(0x1p52 + 1023), shifted = fmadd(y, Vec(0x1.71547652b82fep0), magic), n = shifted - magic;
  const Vec r = fmadd(n, Vec(-0x1.a39ef35793c76p-33), fmadd(n, Vec(-0x1.62e42feep-1), y)), square = r * r;
  const Vec power = at::vec::cast<double>(at::vec::cast<int64_t>(shifted) << at::vec::Vectorized<int64_t>(52));
  Vec even(0), odd(0);  // the series of (expm1(r) − r) / r², as two chains that run side by side
  double factorial = 6227020800;
#pragma GCC unroll 6
  for (int k = 13; k > 1; k -= 2) {
    odd = fmadd(odd, square, Vec(1 / factorial));
    even = fmadd(even, square, Vec(k / factorial));
    factorial /= k * (k - 1);
  }
  const Vec e = fmadd(power, fmadd(fmadd(odd, r, even), square, r), power - one);
  return (e / (e + Vec(2))) | (x & Vec(-0.));
}

Vec to_float(Vec x) {
  return x.map([](double value) -> double { return static_cast<float>(value); });
}

#define EACH _Pragma("GCC unroll 8") for (int v = 0; v < N; ++v)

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

// The members from `row` on, N vectors of them. Spare lanes repeat the last member.
template <int N>
void run_block(const Job& job, int64_t row, Vec* memory, double* totals) {
  constexpr int64_t lanes = N * Vec::size();
  const int64_t count = std::min(lanes, job.batch - row);
  const int32_t* p = job.code;
  alignas(64) double numbers[lanes];
  const auto slot = [&] { return memory + int64_t{*p++} * N; };
  const auto sum_of_products = [&](Vec* sum) C10_ALWAYS_INLINE_ATTRIBUTE {
    const int own = *p++, pooled = *p++;
    EACH sum[v] = Vec(0);
    add_products<N, false>(sum, own, p, memory, job.pool);
    add_products<N, true>(sum, pooled, p, memory, job.pool);
  };

#define CASE(name, operands, value)                                    \
  case op_##name: {                                                    \
    Vec* out = slot();                                                 \
    [[maybe_unused]] const Vec *a = slot(), *b = operands > 1 ? slot() : a, *c = operands > 2 ? slot() : a; \
    for (int v = 0; v < N; ++v) out[v] = value;                        \
    break;                                                             \
  }
#define UNARY_CASE(name) CASE(name, 1, a[v].name())
#define BINARY_CASE(name) CASE(name, 2, a[v].name(b[v]))

  while (p != job.end) {
    switch (*p++) {
      case op_input: {
        Vec* out = slot();
        with_column(job, p[0], p[1], row, [&](auto* data, int64_t length) {
          for (int64_t i = 0; i < lanes; ++i) numbers[i] = data[std::min(i, count - 1) * length];
        });
        EACH out[v] = Vec::loadu(numbers + v * Vec::size());
        p += 2;
        break;
      }
      case op_output: {
        const Vec* a = slot();
        EACH a[v].store(numbers + v * Vec::size());
        with_column(job, p[0], p[1], row, [&](auto* data, int64_t length) {
          for (int64_t i = 0; i < count; ++i) data[i * length] = numbers[i];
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
          sum[0].store(numbers);
          for (int i = 0; i < Vec::size(); ++i) total += numbers[i];
        } else {
          EACH sum[v].store(numbers + v * Vec::size());
          for (int i = 0; i < count; ++i) total += numbers[i];
        }
        break;
      }
      CASE(div, 2, a[v] / b[v])
      CASE(maximum, 2, at::vec::maximum(a[v], b[v]))
      CASE(minimum, 2, at::vec::minimum(a[v], b[v]))
      CASE(tanh, 1, fast_tanh(a[v]))
      CASE(float, 1, to_float(a[v]))
      CASE(where, 3, Vec::blendv(b[v], c[v], a[v] == Vec(0)))
      UNARY(UNARY_CASE)
      BINARY(BINARY_CASE)
    }
  }
}

// One thread's members. Wide blocks spread the cost of decoding, and narrow ones waste fewer lanes.
void run_rows(const Job& job, int64_t row, int64_t end, Vec* memory, double* totals) {
  Job part = job;
  part.batch = end;
  while (row < end) {
    const int64_t vectors = (end - row + Vec::size() - 1) / Vec::size();
    const int width = vectors > 4 ? 8 : vectors > 1 ? 4 : 1;
    (width == 8 ? run_block<8> : width == 4 ? run_block<4> : run_block<1>)(part, row, memory, totals);
    row += width * Vec::size();
  }
}

}  // namespace

// Returns 0, or 1 if memory ran out. The totals depend on the number of threads, but not on their timing.
extern "C" int run(const int32_t* code, int64_t words, int64_t slots, const int64_t* layouts, const double* pool,
                   void* const* tensors, int64_t batch, double* totals, int64_t shared, int threads) try {
  const Job job{code, code + words, pool, tensors, layouts, slots, batch};
  const int64_t vectors = (batch + Vec::size() - 1) / Vec::size(), size = slots * 8;
  const int64_t parts = std::clamp<int64_t>(std::min(vectors / 4, vectors * words / 20000), 1, threads);
  thread_local std::vector<Vec> kept;  // between calls, since fresh pages cost more than a small tape
  if (static_cast<int64_t>(kept.size()) < parts * size) kept.resize(parts * size);
  Vec* memory = kept.data();
  std::vector<double> sums(parts * shared);
#pragma omp parallel for num_threads(threads) if (parts > 1)
  for (int64_t part = 0; part < parts; ++part) {
    const int64_t row = vectors * part / parts * Vec::size(), end = vectors * (part + 1) / parts * Vec::size();
    run_rows(job, row, std::min(end, batch), memory + part * size, sums.data() + part * shared);
  }
  for (int64_t i = 0; i < shared; ++i) {
    totals[i] = 0;
    for (int64_t part = 0; part < parts; ++part) totals[i] += sums[part * shared + i];
  }
  return 0;
} catch (const std::bad_alloc&) {
  return 1;
}

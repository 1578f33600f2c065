// The numbers of one slot, a member in each lane, and the arithmetic on them that needs more than an operator.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>

// glibc has vector forms of these, which the compiler uses in a loop once it is told of them.
#if defined(VECTOR_LIBM) && defined(__GLIBC__) && defined(__x86_64__) && !defined(__clang__)
#define VECTORISED(name, ...) extern "C" double name(__VA_ARGS__) noexcept __attribute__((simd("notinbranch")));
#define VECTORISED_UNARY(name) VECTORISED(name, double)
VECTORISED_UNARY(exp) VECTORISED_UNARY(log) VECTORISED_UNARY(sin) VECTORISED_UNARY(cos) VECTORISED(pow, double, double)
#if __GLIBC_PREREQ(2, 35)
VECTORISED_UNARY(expm1) VECTORISED_UNARY(log1p) VECTORISED_UNARY(log2) VECTORISED_UNARY(erf) VECTORISED_UNARY(atan)
VECTORISED(atan2, double, double)
#endif
#endif

#define INLINE inline __attribute__((always_inline))
#define FOR(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < (count); ++index)

namespace {

#if defined(__AVX512F__)
constexpr int width = 8;
#elif defined(__AVX__)
constexpr int width = 4;
#else
constexpr int width = 2;
#endif

typedef double Vec __attribute__((vector_size(8 * width), may_alias));
typedef double LooseVec __attribute__((vector_size(8 * width), may_alias, aligned(8)));
typedef uint64_t Bits __attribute__((vector_size(8 * width)));

INLINE Vec spread(double x) { return x - Vec{}; }
INLINE double add_lanes(double x) { return x; }
INLINE double add_lanes(Vec x) {
  double sum = x[0];
  FOR(i, width - 1) sum += x[i + 1];
  return sum;
}

template <int L>
struct Part { typedef Vec Type; };
template <>
struct Part<1> { typedef double Type; };

// L is 1, for a lone member, or a multiple of the vectors' width.
template <int L>
union Lanes {
  static constexpr int parts = L == 1 ? 1 : L / width;
  typename Part<L>::Type part[parts];
  double lane[L];

  // Of a mask, whose lanes are 0 or 1.
  INLINE int count() const {
    auto sum = part[0];
    FOR(v, parts - 1) sum += part[v + 1];
    return add_lanes(sum);
  }
};

// Good to a few units in the last place. The library's takes five times as long, which is most of a network's time.
// With 2|x| = n log 2 + r, exp(r) is its Padé approximant (even + odd) / (even − odd), so one division serves both.
INLINE Vec fast_tanh(Vec x) {
  const Bits sign = (Bits)x & (uint64_t{1} << 63);
  const Vec twice = 2 * (Vec)((Bits)x ^ sign), y = twice > 40 ? spread(40) : twice;
  // Adding 2⁵² rounds n, and leaves the exponent of 2ⁿ in the lowest bits.
  const Vec shifted = y * 0x1.71547652b82fep0 + (0x1p52 + 1023), n = shifted - (0x1p52 + 1023);
  const Vec power = (Vec)((Bits)shifted << 52);
  // One word of log 2 is enough: where n is large, tanh hardly depends on r.
  const Vec r = y - n * 0x1.62e42fefa39efp-1, square = r * r;
  const Vec even = ((square + 840) * square + 75600) * square + 665280;
  const Vec odd = ((42 * square + 10080) * square + 332640) * r;
  const Vec less = power - 1, more = power + 1;
  return (Vec)((Bits)((less * even + more * odd) / (more * even + less * odd)) | sign);
}

// By the recurrence up to 10, then the asymptotic series; and by reflection below zero.
double digamma(double x) {
  if (x <= 0) return x == std::floor(x) ? (x == 0 ? -1 / x : NAN) : digamma(1 - x) - M_PI / std::tan(M_PI * x);
  double sum = 0;
  for (; x < 10; ++x) sum -= 1 / x;
  const double z = 1 / (x * x);
  double series = 1. / 12;
  for (const double term : {691. / 32760, 1. / 132, 1. / 240, 1. / 252, 1. / 120, 1. / 12}) series = term - z * series;
  return sum + std::log(x) - 0.5 / x - z * series;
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

}  // namespace

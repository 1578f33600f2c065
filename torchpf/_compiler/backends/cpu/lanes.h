// SIMD values with one sequence in each lane. A mask is such a value whose lanes are 0 or 1.

#define INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define FOR(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < (count); ++index)
#define EACH FOR(v, Lanes<L>::parts)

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
// a b + c. For a lone sequence the compiler has no say in how it rounds, so that generated code can do just the same.
#if defined(__FMA__) || defined(__aarch64__)
constexpr bool fused = true;
#else
constexpr bool fused = false;
#endif
INLINE double multiply_add(double a, double b, double c) { return fused ? __builtin_fma(a, b, c) : a * b + c; }
template <typename Factor>
INLINE Vec multiply_add(Vec a, Factor b, Vec c) { return a * b + c; }

INLINE double add_lanes(double x) { return x; }
INLINE double add_lanes(Vec x) {
  double sum = x[0];
  FOR(i, width - 1) sum += x[i + 1];
  return sum;
}

template <int L> struct Part { typedef Vec Type; };
template <> struct Part<1> { typedef double Type; };

// L is 1, for a lone sequence, or a multiple of the vectors' width.
template <int L>
union Lanes {
  static constexpr int parts = L == 1 ? 1 : L / width;
  typename Part<L>::Type part[parts];
  double lane[L];

  INLINE int count() const {  // of a mask
    auto sum = part[0];
    FOR(v, parts - 1) sum += part[v + 1];
    return add_lanes(sum);
  }
};

template <int L>
INLINE void blend(Lanes<L>& out, const Lanes<L>& mask, const Lanes<L>& value) {
  EACH out.part[v] = mask.part[v] != 0 ? value.part[v] : out.part[v];
}

template <int L>
INLINE Lanes<L> masked(const Lanes<L>& mask, const Lanes<L>& value) {
  Lanes<L> out;
  EACH out.part[v] = mask.part[v] != 0 ? value.part[v] : typename Part<L>::Type{};
  return out;
}

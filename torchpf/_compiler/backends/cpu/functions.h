// The functions that C's library lacks, or computes too slowly.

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

constexpr double pi = 3.141592653589793;

// By the recurrence up to 10, then the asymptotic series; and by reflection below zero.
double digamma(double x) {
  if (x <= 0) return x == std::floor(x) ? (x == 0 ? -1 / x : NAN) : digamma(1 - x) - pi / std::tan(pi * x);
  double sum = 0;
  for (; x < 10; ++x) sum -= 1 / x;
  const double z = 1 / (x * x);
  double series = 1. / 12;
  for (const double term : {691. / 32760, 1. / 132, 1. / 240, 1. / 252, 1. / 120, 1. / 12}) series = term - z * series;
  return sum + std::log(x) - 0.5 / x - z * series;
}

INLINE double to_float(double value) {
  const volatile float rounded = value;  // else GCC's vectoriser drops the round trip
  return rounded;
}

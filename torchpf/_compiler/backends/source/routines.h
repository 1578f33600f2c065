/* What generated code may call. Each paragraph after this one defines one name, from those above it. A translation
   unit gets just those that it uses, with its own prefix. */

/* NaN if either is. */
pf_INLINE double pf_maximum(double a, double b) {
  const double larger = a > b ? a : b;
  return a != a ? a : larger;
}

pf_INLINE double pf_minimum(double a, double b) {
  const double smaller = a < b ? a : b;
  return a != a ? a : smaller;
}

pf_INLINE double pf_to_float(double x) {
  const volatile float rounded = (float)x; /* else an optimiser may drop the round trip */
  return rounded;
}

pf_INLINE double pf_tanh(double x) { return tanh(x); }

pf_INLINE double pf_tanh_backward(double gradient, double y) { return gradient * (1 - y * y); }

pf_FUNCTION void pf_tanh_each(pf_slot *pf_RESTRICT to, const pf_slot *pf_RESTRICT from, long count) {
  for (long i = 0; i < count; ++i) to[i] = tanh(from[i]);
}

/* By reflection below zero, the recurrence up to 10, and then the asymptotic series. */
pf_FUNCTION double pf_digamma(double x) {
  const double pi = 3.141592653589793;
  double sum = 0;
  if (x <= 0) {
    if (x == floor(x)) return x == 0 ? -1 / x : (double)NAN;
    sum = -pi / tan(pi * x);
    x = 1 - x;
  }
  for (int i = 0; i < 10 && x < 10; ++i, ++x) sum -= 1 / x;
  const double z = 1 / (x * x);
  const double tail = 1. / 240 - z * (1. / 132 - z * (691. / 32760 - z / 12));
  return sum + log(x) - 0.5 / x - z * (1. / 12 - z * (1. / 120 - z * (1. / 252 - z * tail)));
}

pf_FUNCTION double pf_lookup(const double *table, long length, double index) {
  return index >= 0 && index < (double)length ? table[(long)index] : (double)NAN;
}

/* How many entries of the sorted table lie below x. */
pf_FUNCTION double pf_search(const double *table, long length, double x) {
  long below = 0;
  while (length > 0) {
    const long half = length / 2;
    if (table[below + half] >= x) {
      length = half;
    } else {
      below += half + 1;
      length -= half + 1;
    }
  }
  return (double)below;
}

pf_FUNCTION void pf_scatter(double *table, long length, double value, double index) {
  if (index >= 0 && index < (double)length) table[(long)index] += value;
}

pf_FUNCTION void pf_copy(pf_slot *pf_RESTRICT to, const pf_slot *pf_RESTRICT from, long count) {
  for (long i = 0; i < count; ++i) to[i] = from[i];
}

/* An even code names a value of the frame, and an odd one a uniform value. */
pf_INLINE double pf_operand(const pf_slot *f, const double *u, pf_code code) {
  return code & 1 ? u[code >> 1] : (double)f[code >> 1];
}

pf_FUNCTION void pf_gather(pf_slot *to, const pf_slot *f, const double *u, const pf_code *codes, long count) {
  for (long i = 0; i < count; ++i) to[i] = pf_operand(f, u, codes[i]);
}

/* y = x w, where x is rows by depth, and w is depth by columns. Eight sums at a time stay in registers, for which it
   may read up to seven numbers past the end of w. */
pf_FUNCTION void pf_layer(pf_slot *pf_RESTRICT y, const pf_slot *pf_RESTRICT x, const double *pf_RESTRICT w, long rows,
                          long columns, long depth) {
  for (long i = 0; i < rows; ++i, y += columns, x += depth) {
    for (long j = 0; j < columns; j += 8) {
      double s0 = 0, s1 = 0, s2 = 0, s3 = 0, s4 = 0, s5 = 0, s6 = 0, s7 = 0;
      for (long k = 0; k < depth; ++k) {
        const double factor = x[k], *line = w + k * columns + j;
        s0 += factor * line[0], s1 += factor * line[1], s2 += factor * line[2], s3 += factor * line[3];
        s4 += factor * line[4], s5 += factor * line[5], s6 += factor * line[6], s7 += factor * line[7];
      }
      const double sums[] = {s0, s1, s2, s3, s4, s5, s6, s7};
      for (long k = 0; k < 8; ++k) {
        if (j + k < columns) y[j + k] = sums[k];
      }
    }
  }
}

/* sums += a' b, where a is depth by rows, and b is depth by columns. The rows of the sums are `stride` apart. */
pf_FUNCTION void pf_add_product(double *pf_RESTRICT sums, long stride, const double *a, const double *b, long rows,
                                long columns, long depth) {
  for (long i = 0; i < rows; ++i, sums += stride) {
    for (long k = 0; k < depth; ++k) {
      for (long j = 0; j < columns; ++j) sums[j] += a[k * rows + i] * b[k * columns + j];
    }
  }
}

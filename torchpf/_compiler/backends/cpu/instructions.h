// Decodes and runs instructions.

// A lone sequence fills the vectors with the operands of a run of tanh, as from a network's layer.
template <int L>
INLINE const int32_t* run_tanh(const int32_t* p, Lanes<L>* frame) {
  const int32_t* end = p + 1 + 2 * *p;
  if constexpr (L == 1) {
    for (++p; p < end; p += 2 * width) {
      Vec x{};
      const auto at = [&](int i) { return std::min(p + 2 * i, end - 2); };
      FOR(i, width) x[i] = frame[at(i)[1]].lane[0];
      x = fast_tanh(x);
      FOR(i, width) frame[at(i)[0]].lane[0] = x[i];
    }
  } else {
    for (++p; p < end; p += 2) EACH frame[p[0]].part[v] = fast_tanh(frame[p[1]].part[v]);
  }
  return end;
}

// A function that C++ has operators for, on whole vectors. Repeats of it skip the switch.
#define CASE(name, operands, value)                                                                                \
  case op_##name:                                                                                                  \
    do {                                                                                                           \
      Slot result;                                                                                                 \
      EACH {                                                                                                       \
        [[maybe_unused]] const V a = frame[p[1]].part[v], b = frame[p[2]].part[v], c = frame[p[operands]].part[v]; \
        result.part[v] = value;                                                                                    \
      }                                                                                                            \
      frame[p[0]] = result, p += 1 + operands;                                                                     \
    } while (*p == op_##name && ++p);                                                                              \
    break;
// A function of C's library, lane by lane.
#define BY_LANE(value) _Pragma("omp simd") for (int i = 0; i < L; ++i) result.lane[i] = value
#define UNARY_CASE(name, function)                   \
  case op_##name:                                    \
    for (int count = *p++; count; --count, p += 2) { \
      const double* a = frame[p[1]].lane;            \
      Slot result;                                   \
      BY_LANE(function(a[i]));                       \
      frame[p[0]] = result;                          \
    }                                                \
    break;
#define BINARY_CASE(name, function)                            \
  case op_##name: {                                            \
    const double *a = frame[p[1]].lane, *b = frame[p[2]].lane; \
    Slot result;                                               \
    BY_LANE(function(a[i], b[i]));                             \
    frame[p[0]] = result, p += 3;                              \
    break;                                                     \
  }
// A narrow group spends its time on branches, so each short dot has code of its own.
#define SHORT_DOT(n, m)                                   \
  case op_short_dots + 5 * (n) + m:                       \
    if constexpr (L <= width) {                           \
      do {                                                \
        Slot& out = frame[p[0]];                          \
        out = dot(p += 3, frame, uniform_, n, m);         \
      } while (*p == op_short_dots + 5 * (n) + m && ++p); \
      break;                                              \
    }                                                     \
    [[fallthrough]];
#define SHORT_DOTS(n) SHORT_DOT(n, 1) SHORT_DOT(n, 2) SHORT_DOT(n, 3) SHORT_DOT(n, 4) SHORT_DOT(1 + n, 0)

template <int L>
const int32_t* Interpreter<L>::run(const int32_t* p, Slot* frame, Slot* free, const Slot& mask) {
  using V = typename Part<L>::Type;
  poller_.tick();
  const V one = V{} + 1;
  for (;;) {
    switch (*p++) {
      SHORT_DOTS(0) SHORT_DOTS(1) SHORT_DOTS(2) SHORT_DOTS(3) SHORT_DOTS(4)
      case op_dot: {
        Slot& out = frame[p[0]];
        const int n = p[1], m = p[2];
        out = dot(p += 3, frame, uniform_, n, m);
        break;
      }
      case op_accumulate: {
        double& total = accumulators_[p[0]];
        const int n = p[1], m = p[2];
        Slot sum = masked(mask, dot(p += 3, frame, uniform_, n, m));
        FOR(v, Slot::parts - 1) sum.part[0] += sum.part[v + 1];
        total += add_lanes(sum.part[0]);
        break;
      }
      case op_broadcast:
        EACH frame[p[0]].part[v] = uniform_[p[1]] - V{};
        p += 2;
        break;
      case op_lookup:
        for (int i = 0; i < L; ++i) {
          const double *table = uniform_ + p[2], index = frame[p[1]].lane[i];
          frame[p[0]].lane[i] = index >= 0 && index < p[3] ? table[static_cast<int64_t>(index)] : NAN;
        }
        p += 4;
        break;
      case op_scatter:
        for (int i = 0; i < L; ++i) {
          double *table = accumulators_ + p[2], index = frame[p[1]].lane[i];
          if (mask.lane[i] && index >= 0 && index < p[3]) table[static_cast<int64_t>(index)] += frame[p[0]].lane[i];
        }
        p += 4;
        break;
      case op_search:
        for (int i = 0; i < L; ++i) {
          const double *table = uniform_ + p[2], x = frame[p[1]].lane[i];
          frame[p[0]].lane[i] = std::partition_point(table, table + p[3], [=](double y) { return !(y >= x); }) - table;
        }
        p += 4;
        break;
      case op_layer: p = layer(p, frame, uniform_, scratch_); break;
      case op_accumulate_product: p = accumulate_product(p, frame, mask, accumulators_, scratch_); break;
      case op_loop: p = loop(p, frame, free, mask); break;
      case op_loop_backward: p = loop_backward(p, frame, free, mask); break;
      case op_tanh: p = run_tanh(p, frame); break;
      case op_end: return p;
      CASE(div, 2, a / b)
      CASE(maximum, 2, a != a ? a : a > b ? a : b)
      CASE(minimum, 2, a != a ? a : a < b ? a : b)
      CASE(tanh_backward, 2, a * multiply_add(-b, b, one))
      CASE(eq, 2, a == b ? one : V{})
      CASE(ne, 2, a != b ? one : V{})
      CASE(lt, 2, a < b ? one : V{})
      CASE(le, 2, a <= b ? one : V{})
      CASE(where, 3, a != 0 ? b : c)
      UNARY(UNARY_CASE)
      BINARY(BINARY_CASE)
      default: __builtin_unreachable();
    }
  }
}

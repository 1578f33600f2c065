// Runs a program along sequences, forwards and then backwards, with one member of the batch in each SIMD lane.
//
// A program is made of blocks, each with a tape for either direction. A tape works on a frame of slots, of which the
// first hold its inputs. It reads the pool too: the numbers that all members share.
//
//   dot      slot n m, then n pairs (slot, slot) and m pairs (slot, pool): the sum of their products
//   total    position n m ...: such a sum, added up over the members
//   fill     slot pool
//   product  r c k pool, then r rows of k slots, and the r × c slots of their product with that k × c matrix
//   totals   r c k position, then r rows and c columns of k slots, whose products are added up over the members
//   lookup   slot index pool n: an entry of that table, or NaN. `scatter value index position n` is its reverse.
//   search   slot value pool n: how many entries of that sorted table lie below the value
//   loop     block, the slot that says who enters, the block's inputs, those that it carries, and a slot for its trail
//   reverse  block, that trail, the gradients of what it carries, and slots for the gradients of its inputs
//   end      the block's results. Forwards, the slots that its backward tape needs follow.
//   UNARY    n, then n pairs (result, operand) that do not depend on each other
//   others   slot, then the slots of the operands
//
// Each run of a block leaves a record on the trail: who took part, and those slots. The backward tape computes the rest
// again, which costs less than fetching it from memory.
//
// build.py defines OPERATIONS, UNARY and BINARY before this text.

#include "lanes.h"

#include <atomic>
#include <memory>
#include <mutex>
#include <new>
#include <vector>

namespace {

#define NAME(name) op_##name,
enum Operation { OPERATIONS(NAME) op_short_dots };
enum Type { float64, float32, int64, boolean };

struct Block {
  int32_t forward, forward_slots, inputs, carried, saved;
  int32_t backward, backward_slots, seeds, gradients, carried_back;
};

// `length` numbers for each member at each step. `data` may be null, for zeros.
struct Series {
  char* data;
  int64_t type, length, member_stride, step_stride;
};

struct Program {
  const int32_t* code;
  const Block* blocks;
  int64_t root, slots, scratch, totals, work;
};

struct Job {
  const Program& program;
  const double* pool;
  const Series *read, *written;  // what is carried comes first in both
  int64_t steps;
};

struct alignas(64) Line { double numbers[8]; };

// Grows in chunks. Fresh pages cost more than a small pass, so some of the largest are kept for the next one.
class Arena {
 public:
  Arena() = default;
  Arena(Arena&&) = default;
  ~Arena() {
    const std::lock_guard<std::mutex> lock(guard());
    for (auto& chunk : large_) {
      if (spare().size() < most_spare) spare().push_back(std::move(chunk));
    }
  }

  void* take(size_t bytes) {
    if (bytes > left_) grow(bytes);
    left_ -= bytes, next_ += bytes;
    return next_ - bytes;
  }

 private:
  using Chunks = std::vector<std::unique_ptr<Line[]>>;
  static constexpr size_t large = 1 << 20, most_spare = 64;

  void grow(size_t bytes) {
    left_ = size_ = std::max(bytes, std::min(4 * size_, large));
    Chunks& chunks = size_ == large ? large_ : others_;
    const std::lock_guard<std::mutex> lock(guard());
    if (size_ == large && !spare().empty()) {
      chunks.push_back(std::move(spare().back()));
      spare().pop_back();
    } else {
      chunks.emplace_back(new Line[size_ / sizeof(Line) + 1]);
    }
    next_ = reinterpret_cast<char*>(chunks.back().get());
  }

  // These outlive any trail.
  static Chunks& spare() { static auto* chunks = new Chunks; return *chunks; }
  static std::mutex& guard() { static auto* mutex = new std::mutex; return *mutex; }

  Chunks large_, others_;
  char* next_ = nullptr;
  size_t size_ = 256, left_ = 0;
};

// Members that run side by side, and their latest record.
struct Group {
  int64_t first, count;
  const void* last;
};

// One thread's.
struct Share {
  std::vector<Group> groups;
  Arena arena;
};
using Trail = std::vector<Share>;

// Wide groups spread the cost of decoding, and narrow ones waste fewer lanes. Up to `few` members go in narrow ones.
constexpr int widest = 8 * width, few = 3 * width;

#define EACH FOR(v, Slot::parts)

template <int L>
class Machine {
  using Slot = Lanes<L>;
  using V = typename Part<L>::Type;
  using Narrow = Machine<width>;
  friend class Machine<widest>;

 public:
  Machine(const Job& job, Group& group, Arena& arena, double* totals, double* scratch, Slot* frames)
      : job_(job), code_(job.program.code), pool_(job.pool), group_(group), arena_(arena), totals_(totals),
        scratch_(scratch), memory_(frames) {
    for (int i = 0; i < L; ++i) members_.lane[i] = i < group.count;
  }

  void forward() {
    const Block& root = job_.program.blocks[job_.program.root];
    const Series* series = load(job_.read, 0, memory_, root.carried);
    for (int64_t step = 0; step < job_.steps; ++step) {
      load(series, step, memory_ + root.carried, root.inputs - root.carried);
      const int32_t* results = run(code_ + root.forward, memory_, memory_ + root.forward_slots, members_);
      const int count = *results++;
      if (root.seeds) group_.last = record(group_.last, members_, memory_, results + count, root.saved);
      store(job_.written, step, memory_, results, count);
      for (int i = 0; i < root.carried; ++i) memory_[i] = memory_[results[i]];
    }
  }

  void backward() {
    const Block& root = job_.program.blocks[job_.program.root];
    const int carried = root.carried_back;
    Slot *later = memory_, *frame = later + carried, *seeds = frame + root.saved;
    std::fill_n(later, carried, Slot{});
    const Series* series = job_.written;
    for (int left = carried; left; left -= series++->length) {}
    const auto* trail = static_cast<const Slot*>(group_.last);
    for (int64_t step = job_.steps - 1; step >= 0; --step, trail = earlier(*trail)) {
      std::copy_n(trail + 2, root.saved, frame);
      load(job_.read, step, seeds, root.seeds);
      for (int i = 0; i < carried; ++i) EACH seeds[i].part[v] += later[i].part[v];
      const int32_t* results = run(code_ + root.backward, frame, frame + root.backward_slots, members_) + 1;
      for (int i = 0; i < carried; ++i) later[i] = frame[results[i]];
      store(series, step, frame, results + carried, root.gradients - carried);
      if (!step) store(job_.written, 0, frame, results, carried);
    }
  }

 private:
  template <typename F>
  INLINE void visit(const Series& series, int64_t step, F use) const {
    const int64_t at = group_.first * series.member_stride + step * series.step_stride;
    switch (series.type) {
      case float64: return use(reinterpret_cast<double*>(series.data) + at);
      case float32: return use(reinterpret_cast<float*>(series.data) + at);
      case int64: return use(reinterpret_cast<int64_t*>(series.data) + at);
      case boolean: return use(reinterpret_cast<bool*>(series.data) + at);
    }
  }

  // Spare lanes repeat the last member.
  const Series* load(const Series* series, int64_t step, Slot* slots, int64_t count) const {
    for (; count; count -= series->length, slots += series->length, ++series) {
      const int64_t length = series->length, stride = series->member_stride, last = group_.count - 1;
      if (!series->data) std::fill_n(slots, length, Slot{});
      else visit(*series, step, [=](const auto* data) {
        for (int64_t i = 0; i < L; data += i++ < last ? stride : 0) {
          for (int64_t j = 0; j < length; ++j) slots[j].lane[i] = data[j];
        }
      });
    }
    return series;
  }

  void store(const Series* series, int64_t step, const Slot* frame, const int32_t* slots, int64_t count) const {
    for (; count; count -= series->length, slots += series->length, ++series) {
      const int64_t length = series->length, stride = series->member_stride, members = group_.count;
      visit(*series, step, [=](auto* data) {
        for (int64_t i = 0; i < members; ++i, data += stride) {
          for (int64_t j = 0; j < length; ++j) data[j] = frame[slots[j]].lane[i];
        }
      });
    }
  }

  // A record is the address of the one before, the mask, and the saved slots. A slot can hold such an address too.
  const Slot* record(const void* before, const Slot& mask, const Slot* frame, const int32_t* slots, int count) {
    auto* out = static_cast<Slot*>(arena_.take((2 + count) * sizeof(Slot)));
    std::memcpy(out, &before, sizeof before);
    out[1] = mask;
    for (int i = 0; i < count; ++i) out[2 + i] = frame[slots[i]];
    return out;
  }

  static const Slot* earlier(const Slot& slot) {
    const Slot* address;
    std::memcpy(&address, &slot, sizeof address);
    return address;
  }

  static INLINE void blend(Slot& out, const Slot& mask, const Slot& value) {
    EACH out.part[v] = mask.part[v] != 0 ? value.part[v] : out.part[v];
  }

  static INLINE Slot masked(const Slot& mask, const Slot& value) {
    Slot out;
    EACH out.part[v] = mask.part[v] != 0 ? value.part[v] : V{};
    return out;
  }

  const int32_t* loop(const int32_t* p, Slot* frame, Slot* own, const Slot& mask) {
    const Block& block = job_.program.blocks[*p++];
    const Slot going = masked(mask, frame[*p++]);
    for (int i = 0, count = going.count() ? block.inputs : block.carried; i < count; ++i) own[i] = frame[p[i]];
    p += block.inputs;
    const void* last = iterate(block, own, going);
    for (int i = 0; i < block.carried; ++i) frame[*p++] = own[i];
    std::memcpy(frame + *p++, &last, sizeof last);
    return p;
  }

  // Returns the last record.
  const void* iterate(const Block& block, Slot* own, Slot going) {
    const void* last = nullptr;
    while (const int count = going.count()) {
      if constexpr (L > width) {
        if (count <= few) return hand_over(block, own, going, last);
      }
      const int32_t* results = run(code_ + block.forward, own, own + block.forward_slots, going) + 1;
      if (block.seeds) last = record(last, going, own, results + 1 + block.carried, block.saved);
      for (int i = 0; i < block.carried; ++i) blend(own[i], going, own[results[1 + i]]);
      going = masked(going, own[results[0]]);
    }
    return last;
  }

  // A member that gets no gradient takes no part, so that a NaN in a result that was dropped does no harm.
  const int32_t* reverse(const int32_t* p, Slot* frame, Slot* sums, const Slot& mask) {
    const Block& block = job_.program.blocks[*p++];
    const int carried = block.carried_back, given = block.gradients - carried;
    const Slot* trail = earlier(frame[*p++]);
    Slot *seeds = sums + given + block.saved, wanted{};
    for (int i = 0; i < carried; ++i) {
      seeds[i] = frame[*p++];
      EACH wanted.part[v] = seeds[i].part[v] != 0 ? mask.part[v] : wanted.part[v];
    }
    unwind(block, trail, sums, wanted);
    for (int i = 0; i < carried; ++i) frame[*p++] = seeds[i];
    for (int i = 0; i < given; ++i) frame[*p++] = sums[i];
    return p;
  }

  // `sums` gets the gradients of what the block was given. Its frame follows them, with the seeds in place.
  void unwind(const Block& block, const Slot* trail, Slot* sums, const Slot& wanted) {
    const int carried = block.carried_back, given = block.gradients - carried;
    Slot *own = sums + given, *seeds = own + block.saved;
    std::fill_n(sums, given, Slot{});
    for (; trail; trail = earlier(*trail)) {
      const Slot active = masked(wanted, trail[1]);
      if (!active.count()) continue;
      if constexpr (L > width) {
        if (trail[1].count() <= few) {
          take_back(block, trail, sums, active);
          continue;
        }
      }
      std::copy_n(trail + 2, block.saved, own);
      const int32_t* results = run(code_ + block.backward, own, own + block.backward_slots, active) + 1;
      for (int i = 0; i < carried; ++i) blend(seeds[i], active, own[results[i]]);
      for (int i = 0; i < given; ++i) {
        const Slot term = masked(active, own[results[carried + i]]);
        EACH sums[i].part[v] += term.part[v];
      }
    }
  }

  // The lanes that a narrow machine runs in place of this one. Its spare lanes repeat the last.
  struct Stragglers {
    int lanes[width], count = 0;

    explicit Stragglers(const Slot& mask) {
      for (int i = 0; i < L && count < width; ++i) if (mask.lane[i]) lanes[count++] = i;
    }
    void gather(const Slot* wide, Lanes<width>* narrow, int slots) const {
      for (int s = 0; s < slots; ++s) FOR(i, width) narrow[s].lane[i] = wide[s].lane[lanes[std::min(i, count - 1)]];
    }
    Lanes<width> gather_mask(const Slot& mask) const {
      Lanes<width> narrow{};
      for (int i = 0; i < count; ++i) narrow.lane[i] = mask.lane[lanes[i]];
      return narrow;
    }
  };

  Narrow narrow() const {
    return {job_, group_, arena_, totals_, scratch_, reinterpret_cast<Lanes<width>*>(memory_ + job_.program.slots)};
  }

  // The last few finish their loop in narrow groups. Each leaves a record that points to its own trail.
  const void* hand_over(const Block& block, Slot* own, Slot going, const void* last) {
    for (Narrow machine = narrow(); going.count();) {
      const Stragglers some(going);
      some.gather(own, machine.memory_, block.inputs);
      const void* trail = machine.iterate(block, machine.memory_, some.gather_mask(going));
      Slot taken{}, address;
      for (int i = 0; i < some.count; ++i) {
        for (int s = 0; s < block.carried; ++s) own[s].lane[some.lanes[i]] = machine.memory_[s].lane[i];
        std::swap(taken.lane[some.lanes[i]], going.lane[some.lanes[i]]);
      }
      std::memcpy(&address, &trail, sizeof trail);
      if (const int32_t first = 0; block.seeds) last = record(last, taken, &address, &first, 1);
    }
    return last;
  }

  void take_back(const Block& block, const Slot* record, Slot* sums, const Slot& active) {
    const int carried = block.carried_back, given = block.gradients - carried, seeds = given + block.saved;
    const Stragglers some(record[1]);
    Narrow machine = narrow();
    Lanes<width>* own = machine.memory_;
    some.gather(sums + seeds, own + seeds, carried);
    machine.unwind(block, reinterpret_cast<const Lanes<width>*>(earlier(record[2])), own, some.gather_mask(active));
    for (int i = 0; i < some.count; ++i) {
      for (int s = 0; s < given; ++s) sums[s].lane[some.lanes[i]] += own[s].lane[i];
      for (int s = seeds; s < seeds + carried; ++s) sums[s].lane[some.lanes[i]] = own[s].lane[i];
    }
  }

  // The vectors run across the members, or for a lone one across the matrix's columns.
  __attribute__((noinline)) const int32_t* product(const int32_t* p, Slot* frame) {
    const int64_t rows = p[0], columns = p[1], depth = p[2];
    const double* matrix = pool_ + p[3];
    const int32_t *left = p + 4, *out = left + rows * depth;
    if constexpr (L == 1) {
      for (int64_t i = 0; i < rows * depth; ++i) scratch_[i] = frame[left[i]].lane[0];
      for (int64_t i = 0; i < rows; i += tile_numbers) {
        for (int64_t j = 0; j < columns; j += tile_width) {
          const Tile tile(depth, matrix + j, columns, scratch_ + i * depth, 1, depth);
          alignas(64) double sums[tile_numbers][tile_width];
          std::memcpy(sums, tile.sum, sizeof sums);
          for (int64_t x = 0; x < std::min<int64_t>(tile_numbers, rows - i); ++x) {
            const int32_t* places = out + (i + x) * columns + j;
            for (int64_t y = 0; y < std::min<int64_t>(tile_width, columns - j); ++y) frame[places[y]].lane[0] = sums[x][y];
          }
        }
      }
    } else {
      constexpr uint64_t parts = Slot::parts;
      for (uint64_t i = 0, vectors = rows * parts; i < vectors; i += tile_vectors) {
        FOR(v, tile_vectors) {
          const uint64_t at = std::min(i + v, vectors - 1);
          for (int64_t k = 0; k < depth; ++k) {
            reinterpret_cast<Vec*>(scratch_)[k * tile_vectors + v] = frame[left[at / parts * depth + k]].part[at % parts];
          }
        }
        for (int64_t j = 0; j < columns; j += tile_numbers) {
          const Tile tile(depth, scratch_, tile_width, matrix + j, columns, 1);
          FOR(y, tile_numbers) FOR(v, tile_vectors) if (j + y < columns && i + v < vectors) {
            frame[out[(i + v) / parts * columns + j + y]].part[(i + v) % parts] = tile.sum[y][v];
          }
        }
      }
    }
    return out + rows * columns;
  }

  // The members are further terms of each sum. The rows of the result are padded to whole tiles.
  __attribute__((noinline)) const int32_t* totals(const int32_t* p, const Slot* frame, const Slot& mask) {
    const int64_t rows = p[0], columns = p[1], depth = p[2], stride = (columns + 15) / 16 * 16, terms = depth * L;
    const int32_t *left = p + 4, *right = left + rows * depth;
    double *panel = scratch_, *numbers = panel + terms * tile_width;
    for (int64_t i = 0; i < rows * depth; ++i) reinterpret_cast<Slot*>(numbers)[i] = masked(mask, frame[left[i]]);
    for (int64_t j = 0; j < columns; j += tile_width) {
      for (int64_t y = 0; y < tile_width; ++y) {
        for (int64_t k = 0; k < depth; ++k) {
          const Slot value = masked(mask, frame[right[std::min(j + y, columns - 1) * depth + k]]);
          FOR(i, L) panel[(k * L + i) * tile_width + y] = value.lane[i];
        }
      }
      for (int64_t i = 0; i < rows; i += tile_numbers) {
        const Tile tile(terms, panel, tile_width, numbers + i * terms, 1, terms);
        FOR(x, tile_numbers) if (i + x < rows) {
          FOR(v, tile_vectors) reinterpret_cast<LooseVec*>(totals_ + p[3] + (i + x) * stride + j)[v] += tile.sum[x][v];
        }
      }
    }
    return right + columns * depth;
  }

  INLINE Slot dot(const int32_t*& p, const Slot* frame, int own, int pooled) const {
    Slot sum;
    const int64_t a = *p++, b = *p++;
    if (own) {
      --own;
      EACH sum.part[v] = frame[a].part[v] * frame[b].part[v];
    } else {
      --pooled;
      EACH sum.part[v] = frame[a].part[v] * pool_[b];
    }
    for (; own; --own, p += 2) EACH sum.part[v] += frame[p[0]].part[v] * frame[p[1]].part[v];
    for (; pooled; --pooled, p += 2) EACH sum.part[v] += frame[p[0]].part[v] * pool_[p[1]];
    return sum;
  }

  static INLINE const int32_t* run_tanh(const int32_t* p, Slot* frame) {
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

  // Runs a tape for the members in `mask`. The other lanes compute what they like. Returns the operands of its `end`.
  const int32_t* run(const int32_t* p, Slot* frame, Slot* free, const Slot& mask) {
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
#define BY_LANE(value) _Pragma("omp simd") for (int i = 0; i < L; ++i) result.lane[i] = value
#define UNARY_CASE(name, function)                        \
  case op_##name:                                         \
    for (int count = *p++; count; --count, p += 2) {      \
      const double* a = frame[p[1]].lane;                 \
      Slot result;                                        \
      BY_LANE(function(a[i]));                            \
      frame[p[0]] = result;                               \
    }                                                     \
    break;
#define BINARY_CASE(name, function)                             \
  case op_##name: {                                             \
    const double *a = frame[p[1]].lane, *b = frame[p[2]].lane;  \
    Slot result;                                                \
    BY_LANE(function(a[i], b[i]));                              \
    frame[p[0]] = result, p += 3;                               \
    break;                                                      \
  }
// A narrow group spends its time on branches, so each short dot has code of its own.
#define SHORT_DOT(own, pooled)                                   \
  case op_short_dots + 5 * (own) + pooled:                       \
    if constexpr (L <= width) {                                  \
      do {                                                       \
        Slot& out = frame[p[0]];                                 \
        out = dot(p += 3, frame, own, pooled);                   \
      } while (*p == op_short_dots + 5 * (own) + pooled && ++p); \
      break;                                                     \
    }                                                            \
    [[fallthrough]];
#define SHORT_DOTS(own) SHORT_DOT(own, 1) SHORT_DOT(own, 2) SHORT_DOT(own, 3) SHORT_DOT(own, 4) SHORT_DOT(1 + own, 0)

    const V one = V{} + 1;
    for (;;) {
      switch (*p++) {
        SHORT_DOTS(0) SHORT_DOTS(1) SHORT_DOTS(2) SHORT_DOTS(3) SHORT_DOTS(4)
        case op_dot: {
          Slot& out = frame[p[0]];
          const int own = p[1], pooled = p[2];
          out = dot(p += 3, frame, own, pooled);
          break;
        }
        case op_total: {
          double& total = totals_[p[0]];
          const int own = p[1], pooled = p[2];
          Slot sum = masked(mask, dot(p += 3, frame, own, pooled));
          FOR(v, Slot::parts - 1) sum.part[0] += sum.part[v + 1];
          total += add_lanes(sum.part[0]);
          break;
        }
        case op_fill:
          EACH frame[p[0]].part[v] = pool_[p[1]] - V{};
          p += 2;
          break;
        case op_lookup:
          for (int i = 0; i < L; ++i) {
            const double index = frame[p[1]].lane[i];
            frame[p[0]].lane[i] = index >= 0 && index < p[3] ? pool_[p[2] + static_cast<int64_t>(index)] : NAN;
          }
          p += 4;
          break;
        case op_scatter:
          for (int i = 0; i < L; ++i) {
            const double index = frame[p[1]].lane[i];
            if (mask.lane[i] && index >= 0 && index < p[3]) totals_[p[2] + static_cast<int64_t>(index)] += frame[p[0]].lane[i];
          }
          p += 4;
          break;
        case op_search:
          for (int i = 0; i < L; ++i) {
            const double *table = pool_ + p[2], value = frame[p[1]].lane[i];
            frame[p[0]].lane[i] = std::partition_point(table, table + p[3], [=](double x) { return !(x >= value); }) - table;
          }
          p += 4;
          break;
        case op_product: p = product(p, frame); break;
        case op_totals: p = totals(p, frame, mask); break;
        case op_loop: p = loop(p, frame, free, mask); break;
        case op_reverse: p = reverse(p, frame, free, mask); break;
        case op_tanh: p = run_tanh(p, frame); break;
        case op_end: return p;
        CASE(div, 2, a / b)
        CASE(maximum, 2, a != a ? a : a > b ? a : b)
        CASE(minimum, 2, a != a ? a : a < b ? a : b)
        CASE(tanh_backward, 2, a * (1 - b * b))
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

  static INLINE double to_float(double value) {
    const volatile float rounded = value;  // else GCC's vectoriser drops the round trip
    return rounded;
  }

  const Job& job_;
  const int32_t* const code_;
  const double* const pool_;
  Group& group_;
  Arena& arena_;
  double *const totals_, *const scratch_;
  Slot *memory_, members_;
};

Trail divide(const Job& job, int64_t members, int64_t threads) {
  const int64_t vectors = (members + width - 1) / width, worth = vectors * job.steps * job.program.work / 50000;
  Trail trail(std::clamp<int64_t>(std::min(members <= 2 ? members : vectors, worth), 1, threads));
  const int64_t parts = trail.size(), unit = members <= 2 ? 1 : width, units = (members + unit - 1) / unit;
  for (int64_t part = 0; part < parts; ++part) {
    const int64_t end = std::min(members, units * (part + 1) / parts * unit);
    for (int64_t first = units * part / parts * unit; first < end; first += trail[part].groups.back().count) {
      const int64_t left = end - first;
      trail[part].groups.push_back({first, std::min<int64_t>(left, left > few ? widest : left > 1 ? width : 1), nullptr});
    }
  }
  return trail;
}

template <int L>
void run_group(const Job& job, Group& group, Arena& arena, double* totals) {
  thread_local std::vector<Line> kept;
  const size_t scratch = (job.program.scratch * L + 7) / 8, lines = scratch + (job.program.slots * (L + width) + 7) / 8;
  if (kept.size() < lines) kept.resize(lines);
  Machine<L> machine(job, group, arena, totals, kept[0].numbers, reinterpret_cast<Lanes<L>*>(kept.data() + scratch));
  totals ? machine.backward() : machine.forward();
}

// Backwards if there are totals, a row for each thread. So they depend on the number of threads, but not on their timing.
bool run_all(const Job& job, Trail& trail, double* totals, int64_t threads) {
  std::atomic<bool> fits{true};
  const int64_t parts = trail.size();
#pragma omp parallel for num_threads(threads) if (parts > 1)
  for (int64_t part = 0; part < parts; ++part) {
    try {
      for (Group& group : trail[part].groups) {
        const auto run = group.count > width ? run_group<widest> : group.count > 1 ? run_group<width> : run_group<1>;
        run(job, group, trail[part].arena, totals ? totals + part * job.program.totals : nullptr);
      }
    } catch (const std::bad_alloc&) {
      fits = false;
    }
  }
  return fits;
}

}  // namespace

// Returns the trail, to be released later, or null if memory ran out.
extern "C" void* forward(const Program* program, const double* pool, const Series* series, int64_t read, int64_t members,
                         int64_t steps, int64_t threads) try {
  const Job job{*program, pool, series, series + read, steps};
  auto trail = std::make_unique<Trail>(divide(job, members, threads));
  return run_all(job, *trail, nullptr, threads) ? trail.release() : nullptr;
} catch (const std::bad_alloc&) {
  return nullptr;
}

// `threads` must be the forward pass's. Returns whether the memory sufficed.
extern "C" bool backward(const Program* program, const double* pool, const Series* series, int64_t read, void* trail,
                         int64_t steps, int64_t threads, double* totals) {
  return run_all({*program, pool, series, series + read, steps}, *static_cast<Trail*>(trail), totals, threads);
}

extern "C" void release(void* trail) { delete static_cast<Trail*>(trail); }

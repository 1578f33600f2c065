// Runs a group of sequences through their steps and loops, forward and then backward.
//
// Each forward run of a block leaves a record: the address of the record before, the mask of those who took part, and
// the saved slots. A history is such a chain, named by its last record, and a slot can hold that address.

struct Job {
  const Program& program;
  const double* uniform;
  const Series *read, *written;  // what is carried comes first in both
  int64_t steps;
};

// Wide groups spread the cost of decoding, and narrow ones waste fewer lanes. Up to `few` sequences go in narrow ones.
constexpr int widest = 8 * width, few = 3 * width;

template <int L>
class Interpreter {
  using Slot = Lanes<L>;
  using Narrow = Interpreter<width>;
  friend class Interpreter<widest>;

 public:
  Interpreter(const Job& job, Group& group, Arena& arena, Poller& poller, double* accumulators, double* scratch,
              Slot* frames)
      : job_(job), code_(job.program.code), uniform_(job.uniform), group_(group), arena_(arena), poller_(poller),
        accumulators_(accumulators), scratch_(scratch), memory_(frames) {
    for (int i = 0; i < L; ++i) present_.lane[i] = i < group.count;
  }

  void forward() {
    const Block& root = job_.program.blocks[job_.program.outermost];
    const Series* series = load(job_.read, group_, 0, memory_, root.carried);
    for (int64_t step = 0; step < job_.steps; ++step) {
      load(series, group_, step, memory_ + root.carried, root.inputs - root.carried);
      const int32_t* results = run(code_ + root.forward, memory_, memory_ + root.forward_slots, present_);
      const int count = *results++;
      if (root.grad_outputs) group_.history = record(group_.history, present_, memory_, results + count, root.saved);
      store(job_.written, group_, step, memory_, results, count);
      for (int i = 0; i < root.carried; ++i) memory_[i] = memory_[results[i]];
    }
  }

  void backward() {
    const Block& root = job_.program.blocks[job_.program.outermost];
    const int carried = root.carried_grads;
    Slot *later = memory_, *frame = later + carried, *grads = frame + root.saved;  // `later` is from the next step
    std::fill_n(later, carried, Slot{});
    const Series* series = job_.written;
    for (int left = carried; left; left -= series++->length) {}  // skips what is carried
    const auto* history = static_cast<const Slot*>(group_.history);
    for (int64_t step = job_.steps - 1; step >= 0; --step, history = earlier(*history)) {
      std::copy_n(history + 2, root.saved, frame);
      load(job_.read, group_, step, grads, root.grad_outputs);
      for (int i = 0; i < carried; ++i) EACH grads[i].part[v] += later[i].part[v];
      const int32_t* results = run(code_ + root.backward, frame, frame + root.backward_slots, present_) + 1;
      for (int i = 0; i < carried; ++i) later[i] = frame[results[i]];
      store(series, group_, step, frame, results + carried, root.grad_inputs - carried);
      if (!step) store(job_.written, group_, 0, frame, results, carried);
    }
  }

 private:
  // Runs instructions for the lanes in `mask`, while the others compute garbage. Returns the words after the `end`.
  // The frames of loops go at `free`.
  const int32_t* run(const int32_t* p, Slot* frame, Slot* free, const Slot& mask);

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

  // Runs a loop on the frame `own` until no lane is going, and returns its history.
  const void* iterate(const Block& block, Slot* own, Slot going) {
    const void* last = nullptr;
    while (const int count = going.count()) {
      if constexpr (L > width) {
        if (count <= few) return iterate_narrow(block, own, going, last);
      }
      const int32_t* results = run(code_ + block.forward, own, own + block.forward_slots, going) + 1;
      if (block.grad_outputs) last = record(last, going, own, results + 1 + block.carried, block.saved);
      for (int i = 0; i < block.carried; ++i) blend(own[i], going, own[results[1 + i]]);
      going = masked(going, own[results[0]]);
    }
    return last;
  }

  // A sequence that gets no gradient takes no part, so that a NaN in a discarded result does no harm.
  const int32_t* loop_backward(const int32_t* p, Slot* frame, Slot* sums, const Slot& mask) {
    const Block& block = job_.program.blocks[*p++];
    const int carried = block.carried_grads, given = block.grad_inputs - carried;
    const Slot* history = earlier(frame[*p++]);
    Slot *grads = sums + given + block.saved, wanted{};
    for (int i = 0; i < carried; ++i) {
      grads[i] = frame[*p++];
      EACH wanted.part[v] = grads[i].part[v] != 0 ? mask.part[v] : wanted.part[v];
    }
    unwind(block, history, sums, wanted);
    for (int i = 0; i < carried; ++i) frame[*p++] = grads[i];
    for (int i = 0; i < given; ++i) frame[*p++] = sums[i];
    return p;
  }

  // Runs back through a history. `sums` gets the gradients of the inputs that are not carried. The block's frame
  // follows it, with the gradients of what is carried in place.
  void unwind(const Block& block, const Slot* history, Slot* sums, const Slot& wanted) {
    const int carried = block.carried_grads, given = block.grad_inputs - carried;
    Slot *own = sums + given, *grads = own + block.saved;
    std::fill_n(sums, given, Slot{});
    for (; history; history = earlier(*history)) {
      const Slot active = masked(wanted, history[1]);
      if (!active.count()) continue;
      if constexpr (L > width) {
        if (history[1].count() <= few) {
          unwind_narrow(block, history, sums, active);
          continue;
        }
      }
      std::copy_n(history + 2, block.saved, own);
      const int32_t* results = run(code_ + block.backward, own, own + block.backward_slots, active) + 1;
      for (int i = 0; i < carried; ++i) blend(grads[i], active, own[results[i]]);
      for (int i = 0; i < given; ++i) {
        const Slot term = masked(active, own[results[carried + i]]);
        EACH sums[i].part[v] += term.part[v];
      }
    }
  }

  // The few lanes that are still in a loop, which a narrow interpreter takes over. Its spare lanes repeat the last.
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
    auto* frames = reinterpret_cast<Lanes<width>*>(memory_ + job_.program.slots);
    return {job_, group_, arena_, poller_, accumulators_, scratch_, frames};
  }

  // Finishes a loop in narrow groups. Each leaves a record that holds its own history.
  const void* iterate_narrow(const Block& block, Slot* own, Slot going, const void* last) {
    for (Narrow helper = narrow(); going.count();) {
      const Stragglers some(going);
      some.gather(own, helper.memory_, block.inputs);
      const void* history = helper.iterate(block, helper.memory_, some.gather_mask(going));
      Slot taken{}, address;
      for (int i = 0; i < some.count; ++i) {
        for (int s = 0; s < block.carried; ++s) own[s].lane[some.lanes[i]] = helper.memory_[s].lane[i];
        std::swap(taken.lane[some.lanes[i]], going.lane[some.lanes[i]]);
      }
      std::memcpy(&address, &history, sizeof history);
      if (const int32_t first = 0; block.grad_outputs) last = record(last, taken, &address, &first, 1);
    }
    return last;
  }

  void unwind_narrow(const Block& block, const Slot* record, Slot* sums, const Slot& active) {
    const int carried = block.carried_grads, given = block.grad_inputs - carried, grads = given + block.saved;
    const Stragglers some(record[1]);
    Narrow helper = narrow();
    Lanes<width>* own = helper.memory_;
    some.gather(sums + grads, own + grads, carried);
    helper.unwind(block, reinterpret_cast<const Lanes<width>*>(earlier(record[2])), own, some.gather_mask(active));
    for (int i = 0; i < some.count; ++i) {
      for (int s = 0; s < given; ++s) sums[s].lane[some.lanes[i]] += own[s].lane[i];
      for (int s = grads; s < grads + carried; ++s) sums[s].lane[some.lanes[i]] = own[s].lane[i];
    }
  }

  const Job& job_;
  const int32_t* const code_;
  const double* const uniform_;
  Group& group_;
  Arena& arena_;
  Poller& poller_;
  double *const accumulators_, *const scratch_;
  Slot *memory_, present_;
};

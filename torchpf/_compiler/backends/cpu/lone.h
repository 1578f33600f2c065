// Runs a lone sequence through the code that `generated.py` had built for its program.
//
// That code does the interpreter's arithmetic in the interpreter's order, on the same uniform values and accumulators.
// Each step leaves a record: the address of the record before, and then a copy of the step's tape.

class Lone {
  using Slot = Lanes<1>;
  static constexpr long tape_length = 1 << 20;  // of which only the pages that a step writes to take memory

 public:
  Lone(const Job& job, Group& group, Poller& poller)
      : job_(job), code_(job.program.generated), root_(job.program.blocks[job.program.outermost]), group_(group),
        poller_(poller),
        // A tile may read past the end of a matrix, by less than the interpreter's scratch.
        frame_(code_.work + job.program.scratch + tile_width),
        results_(std::max<int64_t>(code_.outputs, root_.grad_inputs)), in_order_(results_.size()) {
    std::iota(in_order_.begin(), in_order_.end(), 0);
  }

  // Returns false at a step that is too long for the tape, or too long to go without polling.
  bool forward(Arena& arena) {
    thread_local const std::unique_ptr<double[]> tape(new double[tape_length]);
    const Series* series = load(job_.read, group_, 0, frame_.data(), root_.carried);
    const double* last = nullptr;
    for (int64_t step = 0; step < job_.steps; ++step) {
      poller_.tick();
      load(series, group_, step, frame_.data() + root_.carried, root_.inputs - root_.carried);
      const long used = code_.forward(job_.uniform, numbers(frame_), numbers(results_), tape.get(), tape_length);
      if (used < 0) return false;
      if (root_.grad_outputs) {
        auto* record = static_cast<double*>(arena.take((used + 8) / 8 * sizeof(Line)));
        std::memcpy(record, &last, sizeof last);
        std::copy_n(tape.get(), used, record + 1);
        last = record;
      }
      store(job_.written, group_, step, results_.data(), in_order_.data(), code_.outputs);
      std::copy_n(results_.data(), root_.carried, frame_.data());
    }
    group_.history = last;
    return true;
  }

  void backward(double* accumulators) {
    const int carried = root_.carried_grads;
    const Series* series = job_.written;
    for (int left = carried; left; left -= series++->length) {}  // skips what is carried
    auto* record = static_cast<double*>(const_cast<void*>(group_.history));
    for (int64_t step = job_.steps - 1; step >= 0; --step, std::memcpy(&record, record, sizeof record)) {
      poller_.tick();
      load(job_.read, group_, step, frame_.data(), root_.grad_outputs);
      for (int i = 0; i < carried; ++i) frame_[i].lane[0] += results_[i].lane[0];  // from the next step
      code_.backward(job_.uniform, numbers(frame_), numbers(results_), record + 1, accumulators);
      store(series, group_, step, results_.data() + carried, in_order_.data(), root_.grad_inputs - carried);
    }
    store(job_.written, group_, 0, results_.data(), in_order_.data(), carried);
  }

 private:
  static double* numbers(std::vector<Slot>& slots) { return reinterpret_cast<double*>(slots.data()); }

  const Job& job_;
  const Generated& code_;
  const Block& root_;
  Group& group_;
  Poller& poller_;
  std::vector<Slot> frame_, results_;
  std::vector<int32_t> in_order_;
};

// These stand in for the routines of `source/routines.h` with the same names.

void lone_layer(double* y, const double* x, const double* w, long rows, long columns, long depth) {
  for (long i = 0; i < rows; i += tile_numbers) {
    for (long j = 0; j < columns; j += tile_width) {
      const Tile tile(depth, w + j, columns, x + i * depth, 1, depth);
      FOR(row, tile_numbers) if (i + row < rows) {
        double* to = y + (i + row) * columns + j;
        FOR(v, tile_vectors) {
          const Vec sum = tile.sum[row][v];
          if (j + (v + 1) * width <= columns) reinterpret_cast<LooseVec*>(to)[v] = sum;
          else for (long k = v * width; j + k < columns; ++k) to[k] = sum[k - v * width];
        }
      }
    }
  }
}

void lone_add_product(double* sums, long stride, const double* a, const double* b, long rows, long columns, long depth) {
  for (long j = 0; j < columns; j += tile_width) {
    for (long i = 0; i < rows; i += tile_numbers) {
      const Tile tile(depth, b + j, columns, a + i, rows, 1);
      FOR(row, tile_numbers) if (i + row < rows) {
        FOR(v, tile_vectors) reinterpret_cast<LooseVec*>(sums + (i + row) * stride + j)[v] += tile.sum[row][v];
      }
    }
  }
}

double lone_tanh(double x) { return fast_tanh(spread(x))[0]; }

void lone_tanh_each(double* to, const double* from, long count) {
  long i = 0;
  for (; i + width <= count; i += width) {
    *reinterpret_cast<LooseVec*>(to + i) = fast_tanh(*reinterpret_cast<const LooseVec*>(from + i));
  }
  for (; i < count; ++i) to[i] = lone_tanh(from[i]);
}

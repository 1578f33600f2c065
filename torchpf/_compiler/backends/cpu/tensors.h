// Copies between the caller's tensors and slots.

enum Type { float64, float32, int64, boolean };

// A tensor with `length` numbers for each sequence at each step. `data` may be null, for zeros.
struct Series {
  char* data;
  int64_t type, length, batch_stride, step_stride;
};

// Sequences that run side by side, and the record of their latest step.
struct Group {
  int64_t first, count;
  const void* history;
  bool generated = false;  // whether that is a record of `Lone`'s
};

template <typename F>
INLINE void visit(const Series& series, const Group& group, int64_t step, F use) {
  const int64_t at = group.first * series.batch_stride + step * series.step_stride;
  switch (series.type) {
    case float64: return use(reinterpret_cast<double*>(series.data) + at);
    case float32: return use(reinterpret_cast<float*>(series.data) + at);
    case int64: return use(reinterpret_cast<int64_t*>(series.data) + at);
    case boolean: return use(reinterpret_cast<bool*>(series.data) + at);
  }
}

// Fills `count` slots, and returns the next series. Spare lanes repeat the last sequence.
template <int L>
const Series* load(const Series* series, const Group& group, int64_t step, Lanes<L>* slots, int64_t count) {
  for (; count; count -= series->length, slots += series->length, ++series) {
    const int64_t length = series->length, stride = series->batch_stride, last = group.count - 1;
    if (!series->data) std::fill_n(slots, length, Lanes<L>{});
    else visit(*series, group, step, [=](const auto* data) {
      for (int64_t i = 0; i < L; data += i++ < last ? stride : 0) {
        for (int64_t j = 0; j < length; ++j) slots[j].lane[i] = data[j];
      }
    });
  }
  return series;
}

template <int L>
void store(const Series* series, const Group& group, int64_t step, const Lanes<L>* frame, const int32_t* slots,
           int64_t count) {
  for (; count; count -= series->length, slots += series->length, ++series) {
    const int64_t length = series->length, stride = series->batch_stride, sequences = group.count;
    visit(*series, group, step, [=](auto* data) {
      for (int64_t i = 0; i < sequences; ++i, data += stride) {
        for (int64_t j = 0; j < length; ++j) data[j] = frame[slots[j]].lane[i];
      }
    });
  }
}

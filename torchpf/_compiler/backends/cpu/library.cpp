// The entry points of the library. It is one translation unit, and each header relies on those before it.

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <memory>
#include <mutex>
#include <new>
#include <numeric>
#include <thread>
#include <vector>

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

namespace {
#include "opcodes.h"       // written by build.py
#include "lanes.h"         // SIMD values
#include "functions.h"     // what C's library lacks, or does slowly
#include "program.h"       // the format of the instructions
#include "tensors.h"       // copying between tensors and slots
#include "products.h"      // sums of products, and matrix products
#include "arena.h"         // memory for saved values
#include "signals.h"       // work on threads that Ctrl-C can stop
#include "interpreter.h"   // steps and loops, forward and backward
#include "instructions.h"  // the switch over opcodes
#include "lone.h"          // generated code in the interpreter's place
#include "threads.h"       // dividing a batch
#include "ward.h"          // clustering, which is no part of the interpreter
}  // namespace

// Python calls the entry points with the GIL, and they release it while they work. A result that is null or false means
// that a signal's handler raised, or else that memory ran out.

extern "C" void connect_python(void* (*release_gil)(), void (*acquire_gil)(void*), int (*check_signals)(),
                               void* (*exception)(), void* (*raise_memory_error)()) {
  python = {release_gil, acquire_gil, check_signals, exception, raise_memory_error};
}

// For generated code: the routines that it borrows, and whether it must fuse products with sums to round alike.
extern "C" void* const routines[] = {(void*)lone_layer, (void*)lone_add_product, (void*)lone_tanh,
                                     (void*)lone_tanh_each, (void*)digamma};
extern "C" int fuses() { return fused; }

// The first `read` of the series are read, and the rest are written. Returns what `backward` needs, which must be
// released.
extern "C" void* forward(const Program* program, const double* uniform, const Series* series, int64_t read,
                         int64_t batch, int64_t steps, int64_t threads, bool in_main_thread) try {
  const Job job{*program, uniform, series, series + read, steps};
  auto tasks = std::make_unique<Tasks>(divide(job, batch, threads));
  return run_all(job, *tasks, nullptr, threads, in_main_thread) ? tasks.release() : nullptr;
} catch (const std::bad_alloc&) {
  return nullptr;
}

// `threads` must be the forward pass's.
extern "C" bool backward(const Program* program, const double* uniform, const Series* series, int64_t read, void* tasks,
                         int64_t steps, int64_t threads, double* accumulators, bool in_main_thread) {
  const Job job{*program, uniform, series, series + read, steps};
  return run_all(job, *static_cast<Tasks*>(tasks), accumulators, threads, in_main_thread);
}

extern "C" void release(void* tasks) { delete static_cast<Tasks*>(tasks); }

// One step on arrays that stay where they are, with a row for each sequence.
struct Step {
  const Program* program;
  const double* uniform;
  double *inputs, *outputs;
  int64_t output_length, batch, threads;
};

// Fills the outputs, and copies those that are carried to the inputs. If it cannot, it leaves Python's exception set.
extern "C" void step(const Step* step) try {
  const Block& root = step->program->blocks[step->program->outermost];
  const auto series = [](double* data, int64_t length, int64_t stride) {
    return Series{reinterpret_cast<char*>(data), float64, length, stride, 0};
  };
  const Series carried_and_rest[] = {series(step->inputs, root.carried, root.inputs),
                                     series(step->inputs + root.carried, root.inputs - root.carried, root.inputs)};
  const Series written = series(step->outputs, step->output_length, step->output_length);
  const Job job{*step->program, step->uniform, carried_and_rest + !root.carried, &written, 1};
  Tasks tasks = divide(job, step->batch, step->threads);
  if (!run_all(job, tasks, nullptr, step->threads, true)) {
    if (!python.exception()) throw std::bad_alloc();
    return;
  }
  for (int64_t i = 0; i < step->batch; ++i) {
    std::copy_n(step->outputs + i * step->output_length, root.carried, step->inputs + i * root.inputs);
  }
} catch (const std::bad_alloc&) {
  python.raise_memory_error();
}

// Set s is the rows from starts[s] to starts[s + 1].
extern "C" bool ward(const double* points, const double* weight, const int64_t* starts, int64_t* leader, int64_t sets,
                     int64_t size, int64_t most, double free, int64_t threads, bool in_main_thread) {
  return for_each(sets, threads, sets > 1 && starts[sets] > 64, in_main_thread, [&](int64_t set, Call& call) {
    thread_local Clusters clusters;
    const int64_t first = starts[set];
    clusters.measure(points + first * size, weight + first, starts[set + 1] - first, size);
    clusters.join_all();
    clusters.cut(most, free, first, leader + first);
    call.poll();
  });
}

// Lets Python's signal handlers run during a long call, so that Ctrl-C stops it.

// Functions of Python's C interface, which `connect` is given. So the build needs no Python headers.
struct {
  void* (*release_gil)();
  void (*acquire_gil)(void*);
  int (*check_signals)();
  void* (*exception)();  // the one that is set, or null
  void* (*raise_memory_error)();
} python;

using Clock = std::chrono::steady_clock;

struct Stopped {};  // thrown to leave a thread's work

// One call of the library, which runs between `begin` and `end` without the GIL.
class Call {
 public:
  std::atomic<bool> stopped{false};

  // Python runs its handlers only in the main thread. Another may listen too, but takes the GIL for nothing.
  explicit Call(bool in_main_thread) : listens_(in_main_thread) {}
  void begin() { state_ = python.release_gil(); }
  void end() { python.acquire_gil(state_); }

  // Any thread may call this. If a handler raises, the exception stays set, and ctypes raises it when the call returns.
  void poll() {
    if (!listens_ || std::this_thread::get_id() != caller_ || stopped || Clock::now() < next_) return;
    end();
    if (python.check_signals()) stopped = true;
    begin();
    next_ = Clock::now() + period;
  }

 private:
  static constexpr std::chrono::milliseconds period{50};
  const bool listens_;
  const std::thread::id caller_ = std::this_thread::get_id();
  Clock::time_point next_ = Clock::now() + period;
  void* state_ = nullptr;
};

// Polls on behalf of one thread, once in every `stride` ticks, since reading the clock costs as much as a small block.
class Poller {
 public:
  Poller(Call& call, int64_t stride) : call_(call), stride_(stride), left_(stride) {}

  INLINE void tick() {
    if (!--left_) poll();
  }

 private:
  NOINLINE void poll() {
    left_ = stride_;
    call_.poll();
    if (call_.stopped) throw Stopped{};
  }

  Call& call_;
  const int64_t stride_;
  int64_t left_;
};

// Runs `work` on this thread and others, of which `useful` have something to do.
template <typename Work>
void on_threads([[maybe_unused]] int64_t useful, [[maybe_unused]] int64_t threads, const Work& work) {
#ifdef _OPENMP
#pragma omp parallel num_threads(threads)  // as many as torch has, so that the pool that both use keeps its size
  work();
#else
  std::vector<std::thread> others;
  try {
    while (--useful > 0) others.emplace_back(work);
  } catch (const std::exception&) {  // those that did start share the work
  }
  work();
  for (std::thread& thread : others) thread.join();
#endif
}

// Runs `work(item, call)` for each item, on threads if `parallel`. Returns false if a signal's handler raised, or if
// memory ran out.
template <typename Work>
bool for_each(int64_t items, int64_t threads, bool parallel, bool in_main_thread, const Work& work) {
  Call call(in_main_thread);
  std::atomic<int64_t> next{0}, done{0};
  const auto caller = std::this_thread::get_id();
  const auto take_items = [&] {
    for (int64_t item; (item = next++) < items; ++done) {
      try {
        if (!call.stopped) work(item, call);
      } catch (const std::bad_alloc&) {
        call.stopped = true;
      } catch (const Stopped&) {
      }
    }
    // The caller's thread could not poll from OpenMP's barrier, so it waits here. It sleeps only in a long wait.
    if (std::this_thread::get_id() == caller) {
      for (const auto start = Clock::now(); done < items; call.poll()) {
        const bool brief = Clock::now() - start < std::chrono::milliseconds(5);
        brief ? std::this_thread::yield() : std::this_thread::sleep_for(std::chrono::microseconds(100));
      }
    }
  };
  call.begin();
  parallel ? on_threads(std::min(threads, items), threads, take_items) : take_items();
  call.end();
  return !call.stopped;
}

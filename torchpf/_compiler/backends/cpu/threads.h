// Divides a batch among threads, and each thread's part into groups.

struct Task {  // of one thread
  std::vector<Group> groups;
  Arena arena;
};
using Tasks = std::vector<Task>;

constexpr int64_t least_words = 50000;  // a thread must have this many words of instructions to run, to repay its start

Tasks divide(const Job& job, int64_t batch, int64_t threads) {
  const int64_t vectors = (batch + width - 1) / width, worth = vectors * job.steps * job.program.words / least_words;
  Tasks tasks(std::clamp<int64_t>(std::min(batch <= 2 ? batch : vectors, worth), 1, threads));
  const int64_t parts = tasks.size(), unit = batch <= 2 ? 1 : width, units = (batch + unit - 1) / unit;
  for (int64_t part = 0; part < parts; ++part) {
    const int64_t end = std::min(batch, units * (part + 1) / parts * unit);
    for (int64_t first = units * part / parts * unit; first < end; first += tasks[part].groups.back().count) {
      const int64_t left = end - first, lanes = left > few ? widest : left > 1 ? width : 1;
      tasks[part].groups.push_back({first, std::min(left, lanes), nullptr});
    }
  }
  return tasks;
}

template <int L>
void run_group(const Job& job, Group& group, Arena& arena, Poller& poller, double* accumulators) {
  thread_local std::vector<Line> kept;
  // The scratch, a stack of frames, and one for a narrow group. It is taken, as a signal's handler may run a pass too.
  std::vector<Line> memory = std::move(kept);
  const size_t scratch = (job.program.scratch * L + 7) / 8, lines = scratch + (job.program.slots * (L + width) + 7) / 8;
  if (memory.size() < lines) memory.resize(lines);
  auto* frames = reinterpret_cast<Lanes<L>*>(memory.data() + scratch);
  Interpreter<L> interpreter(job, group, arena, poller, accumulators, memory[0].numbers, frames);
  accumulators ? interpreter.backward() : interpreter.forward();
  kept = std::move(memory);
}

constexpr int64_t words_between_polls = 20000;

// Runs backward if there are accumulators. Each task has its own row of them, so timing cannot change the sums.
bool run_all(const Job& job, Tasks& tasks, double* accumulators, int64_t threads, bool in_main_thread) {
  return for_each(tasks.size(), threads, tasks.size() > 1, in_main_thread, [&](int64_t part, Call& call) {
    Poller poller(call, 1 + words_between_polls / job.program.words);
    double* own = accumulators ? accumulators + part * job.program.accumulators : nullptr;
    for (Group& group : tasks[part].groups) {
      if (accumulators ? group.generated : group.count == 1 && job.program.generated.forward) {
        Lone lone(job, group, poller);
        if (accumulators) lone.backward(own);
        else group.generated = lone.forward(tasks[part].arena);
        if (group.generated) continue;
      }
      const auto run = group.count > width ? run_group<widest> : group.count > 1 ? run_group<width> : run_group<1>;
      run(job, group, tasks[part].arena, poller, own);
    }
  });
}

// Memory for saved values, which is handed out piece by piece and freed all at once.

struct alignas(64) Line { double numbers[8]; };  // of the processor's cache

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

  // These are never destroyed, since an arena may be released while the process exits.
  static Chunks& spare() { static auto* chunks = new Chunks; return *chunks; }
  static std::mutex& guard() { static auto* mutex = new std::mutex; return *mutex; }

  Chunks large_, others_;
  char* next_ = nullptr;
  size_t size_ = 256, left_ = 0;
};

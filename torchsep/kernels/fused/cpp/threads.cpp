// Helper threads. A caller works through its own tasks, and waits only for those that a helper has begun.
#include <pthread.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#include "call.hpp"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace torchsep {
namespace {

// Denormal numbers are a hundred times slower, and far under every floor.
struct FlushDenormals {
#if defined(__x86_64__)
    const unsigned before = _mm_getcsr();
    FlushDenormals() { _mm_setcsr(before | 0x8040); }
    ~FlushDenormals() { _mm_setcsr(before); }
#endif
};

struct Job {
    void (*task)(const void*, Index);
    const void* context;
    Index count;
    int places;  // for helpers
    std::atomic<Index> next{0};
    std::atomic<int> helpers{0};
    std::atomic<bool> failed{false};
    std::exception_ptr error{};

    void work() {
        [[maybe_unused]] const FlushDenormals flush;
        try {
            for (Index index; (index = next++) < count;) task(context, index);
        } catch (...) {
            if (!failed.exchange(true)) error = std::current_exception();
        }
    }
};

// Waking takes about as long as this, and a kernel's phases follow each other sooner.
template <class Ready>
void linger(const Ready& ready) {
    const auto end = std::chrono::steady_clock::now() + std::chrono::microseconds(100);
    while (!ready() && std::chrono::steady_clock::now() < end) {
    }
}

class Pool {
public:
    void run(Job& job) {
        {
            const std::lock_guard<std::mutex> lock(mutex_);
            try {
                while (static_cast<int>(helpers_.size()) < job.places) helpers_.emplace_back(&Pool::help, this, team_);
            } catch (const std::system_error&) {  // the caller can do it all
            }
            jobs_.push_back(&job);
            open_ = true;
        }
        for (int place = 0, places = job.places; place < places; ++place) posted_.notify_one();
        job.work();
        std::unique_lock<std::mutex> lock(mutex_);
        close(job);
        lock.unlock();
        linger([&] { return job.helpers == 0; });
        lock.lock();
        finished_.wait(lock, [&] { return job.helpers == 0; });
    }

    // A job that another caller has open gets no more help, and that caller finishes it.
    void dismiss() {
        std::vector<std::thread> leaving;
        {
            const std::lock_guard<std::mutex> lock(mutex_);
            leaving.swap(helpers_);
            ++team_;
        }
        posted_.notify_all();
        for (std::thread& helper : leaving) helper.join();
    }

private:
    void close(Job& job) {
        jobs_.erase(std::remove(jobs_.begin(), jobs_.end(), &job), jobs_.end());
        open_ = !jobs_.empty();
    }

    void help(unsigned team) {
        for (;;) {
            linger([&] { return open_.load(); });
            std::unique_lock<std::mutex> lock(mutex_);
            posted_.wait(lock, [&] { return open_.load() || team != team_; });
            if (team != team_) return;
            Job& job = *jobs_.front();
            if (++job.helpers == job.places) close(job);
            lock.unlock();
            job.work();
            lock.lock();
            close(job);
            if (--job.helpers == 0) finished_.notify_all();
        }
    }

    std::mutex mutex_;
    std::condition_variable posted_, finished_;
    std::vector<Job*> jobs_;
    std::atomic<bool> open_{false};
    std::vector<std::thread> helpers_;
    unsigned team_ = 0;  // of the helpers that are to stay
};

// It is never destroyed, since its threads may outlive the interpreter. A forked child has none of them, and starts anew.
Pool* pool = [] {
    pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
    return new Pool;
}();

}  // namespace

void run_tasks(Index count, int threads, void (*task)(const void*, Index), const void* context) {
    Job job{task, context, count, static_cast<int>(std::min<Index>(threads, count)) - 1};
    job.places > 0 ? pool->run(job) : job.work();
    if (job.error) std::rethrow_exception(job.error);
}

void dismiss_helpers() { pool->dismiss(); }

}  // namespace torchsep

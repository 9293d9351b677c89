// Tells the game of each failure, and keeps the latest for the diagnostics.

#pragma once

#include <deque>
#include <mutex>

#include "entitled/options.hpp"
#include "failure.hpp"

namespace entitled::detail {

class Log {
public:
    explicit Log(const Options& options) : options_(options) {}

    Failure report(Failure failure) {
        const std::string line = failure.problem + ": " + failure.cause;
        const auto since_launch = std::chrono::round<std::chrono::seconds>(Clock::now() - launch_);
        {
            const std::lock_guard lock(mutex_);
            latest_.push_back("after " + std::to_string(since_launch.count()) + " s, " + line);
            if (latest_.size() > most_kept) {
                latest_.pop_front();
            }
        }
        if (options_.on_error) {
            options_.on_error(line);
        }
        return failure;
    }

    std::deque<std::string> latest() {
        const std::lock_guard lock(mutex_);
        return latest_;
    }

private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::size_t most_kept = 20;

    const Options& options_;
    const Clock::time_point launch_ = Clock::now();
    std::mutex mutex_;
    std::deque<std::string> latest_;
};

}  // namespace entitled::detail

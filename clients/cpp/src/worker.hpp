// The client's thread: it waits until a round is due, runs it, and shows the answers.

#pragma once

#include <condition_variable>

#include "by_key.hpp"
#include "by_player.hpp"

namespace entitled::detail {

class Worker {
public:
    explicit Worker(Options options) : options_(std::move(options)) {
        const WayParts parts{service_, maker_, state_, [this] { show_gains(); }};
        if (options_.player_token) {
            way_ = std::make_unique<ByPlayer>(parts);
        } else {
            way_ = std::make_unique<ByKey>(parts);
        }
    }

    ~Worker() {
        stop();
    }

    ShownAnswers& shown() {
        return shown_;
    }

    double now() {
        return state_.clock.now();
    }

    [[nodiscard]] bool is_asking() const {
        return is_asking_ && !stopping_;
    }

    void start() {
        if (thread_.joinable() || stopping_) {
            return;
        }
        state_.load();
        show(Reply());
        is_asking_ = true;
        thread_ = std::thread([this] { run(); });
    }

    void refresh() {
        const std::lock_guard lock(mutex_);
        is_refresh_wanted_ = true;
        is_asking_ = true;
        wake_.notify_one();
    }

    void sign_out() {
        stop();
        shown_.show({}, "", {});
        options_.store->remove(options_.player_id);
    }

private:
    /// The device's clock can jump, so it is looked at this often.
    static constexpr std::chrono::milliseconds tick{250};

    void stop() {
        {
            const std::lock_guard lock(mutex_);
            stopping_ = true;
            wake_.notify_one();
        }
        if (thread_.joinable()) {
            thread_.join();
        }
    }

    void run() {
        try {
            while (true) {
                run_round(wait_for_round());
            }
        } catch (const Stopped&) {
            return;
        }
    }

    Occasion wait_for_round() {
        std::unique_lock lock(mutex_);
        while (!stopping_) {
            const bool is_refresh_due = is_refresh_wanted_ && now() >= schedule_.not_before();
            is_asking_ = is_refresh_due || now() >= schedule_.next_at();
            if (is_refresh_due) {
                is_refresh_wanted_ = false;
                return Occasion::refresh;
            }
            if (is_asking_) {
                return Occasion::routine;
            }
            wake_.wait_for(lock, tick);
        }
        throw Stopped();
    }

    void run_round(Occasion occasion) {
        Reply latest = Reply::failed("internal");
        guard(options_, [&] { latest = way_->ask(occasion); });
        schedule_.end_round(latest, occasion, state_.token, now());
        state_.save();
        show(latest);
    }

    void show(const Reply& latest) {
        shown_.show(state_.answers(latest), latest.problem, state_.token);
    }

    void show_gains() {
        shown_.show_gains(state_.answers(Reply()), state_.token, now());
    }

    const Options options_;
    std::atomic<bool> stopping_{false};
    std::atomic<bool> is_asking_{false};
    PlayerState state_{options_};
    Schedule schedule_;
    Service service_{options_, state_.clock, schedule_, stopping_};
    KeyMaker maker_{service_, options_, stopping_};
    std::unique_ptr<Way> way_;
    ShownAnswers shown_;

    std::mutex mutex_;
    std::condition_variable wake_;
    bool is_refresh_wanted_ = false;
    std::thread thread_;
};

}  // namespace entitled::detail

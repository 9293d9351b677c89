// What the game has asked the worker for, and what has come of it. Both threads use it.

#pragma once

#include <condition_variable>

#include "schedule.hpp"
#include "shown_answers.hpp"

namespace entitled::detail {

class Wishes {
public:
    [[nodiscard]] bool is_asking() const {
        return is_asking_;
    }

    void launch() {
        is_asking_ = true;
    }

    void want_refresh(Holdings holdings) {
        const std::lock_guard lock(mutex_);
        // One that is asked for again while it runs still reports what the first has gained.
        if (!has_no_outcome_yet_) {
            held_before_ = std::move(holdings);
        }
        outcome_ = RefreshOutcome::postponed;
        has_no_outcome_yet_ = true;
        is_refresh_wanted_ = true;
        is_asking_ = true;
        wake_up_locked();
    }

    void note_resume() {
        const std::lock_guard lock(mutex_);
        has_resumed_ = true;
    }

    void end_refresh(RefreshOutcome outcome) {
        const std::lock_guard lock(mutex_);
        outcome_ = outcome;
        has_no_outcome_yet_ = is_refresh_wanted_;
    }

    std::optional<RefreshOutcome> outcome(bool is_stopped) {
        const std::lock_guard lock(mutex_);
        if (is_stopped && has_no_outcome_yet_) {
            return RefreshOutcome::failed;
        }
        return is_asking_ && !is_stopped ? std::nullopt : outcome_;
    }

    /// What the player had when the game asked for the latest refresh.
    Holdings held_before() {
        const std::lock_guard lock(mutex_);
        return held_before_;
    }

    std::optional<Occasion> take_due_round(Schedule& schedule, bool waits_for_the_network, double elapsed) {
        const std::lock_guard lock(mutex_);
        const bool is_hurried = waits_for_the_network || has_resumed_;
        const std::optional<Occasion> due = schedule.take_due(is_refresh_wanted_, is_hurried, elapsed);
        has_resumed_ = has_resumed_ && !due;
        is_refresh_wanted_ = is_refresh_wanted_ && due != Occasion::refresh;
        is_asking_ = due.has_value();
        return due;
    }

    void want_balances() {
        const std::lock_guard lock(mutex_);
        are_balances_wanted_ = true;
        balances_.reset();
        wake_up_locked();
    }

    /// False if nobody waits for them, or it is too soon.
    bool take_wish_for_balances(Allowance& allowance, double elapsed) {
        const std::lock_guard lock(mutex_);
        const bool is_due = are_balances_wanted_ && allowance.try_take(elapsed);
        are_balances_wanted_ = are_balances_wanted_ && !is_due;
        return is_due;
    }

    void give(Balances balances) {
        const std::lock_guard lock(mutex_);
        // If they are wanted again, these may be from before what the game wants to see.
        if (!are_balances_wanted_) {
            balances_ = std::move(balances);
        }
    }

    std::optional<Balances> balances() {
        const std::lock_guard lock(mutex_);
        return balances_;
    }

    void wake_up() {
        const std::lock_guard lock(mutex_);
        wake_up_locked();
    }

    /// The device's clock can jump, so this ends four times a second even without a wish.
    void wait() {
        std::unique_lock lock(mutex_);
        wake_.wait_for(lock, std::chrono::milliseconds(250), [&] { return std::exchange(is_woken_, false); });
    }

private:
    void wake_up_locked() {
        is_woken_ = true;
        wake_.notify_one();
    }

    std::mutex mutex_;
    std::condition_variable wake_;
    bool is_woken_ = false;
    std::atomic<bool> is_asking_{false};
    bool is_refresh_wanted_ = false;
    bool has_resumed_ = false;
    bool has_no_outcome_yet_ = false;
    std::optional<RefreshOutcome> outcome_;
    Holdings held_before_;
    bool are_balances_wanted_ = false;
    std::optional<Balances> balances_;
};

}  // namespace entitled::detail

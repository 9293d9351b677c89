// Gets the tickets, and makes both keys side by side.

#pragma once

#include <thread>

#include "service.hpp"

namespace entitled::detail {

/// Shared with the key source, which may answer after the client has gone.
class PendingKeys {
public:
    void put(KeyKind kind, std::string key) {
        const std::lock_guard lock(mutex_);
        ended_[kind] = std::move(key);
    }

    std::size_t count_ended() {
        const std::lock_guard lock(mutex_);
        return ended_.size();
    }

    Keys so_far() {
        const std::lock_guard lock(mutex_);
        auto copy = ended_;
        return {copy[KeyKind::purchase], copy[KeyKind::collections]};
    }

private:
    std::mutex mutex_;
    std::map<KeyKind, std::string> ended_;
};

class KeyMaker {
public:
    KeyMaker(Service& service, const Options& options, const std::atomic<bool>& stopping)
        : service_(service), options_(options), stopping_(stopping) {}

    /// If one key is slow, `use` gets the other alone first, and later both.
    Reply make(const std::function<Reply(const Keys&)>& use) {
        const Reply tickets = service_.get_tickets();
        Reply reply = Reply::failed(tickets.problem.empty() ? "key_empty" : tickets.problem);
        reply.lacks_keys = true;

        const auto deadline = Clock::now() + timeout;
        const auto pending = std::make_shared<PendingKeys>();
        start(KeyKind::purchase, text(tickets.body, "purchase"), pending);
        start(KeyKind::collections, text(tickets.body, "collections"), pending);
        wait_for(1, *pending, deadline);
        wait_for(2, *pending, Clock::now() + wait_for_the_other);

        const Keys early = pending->so_far();
        if (early.count() > 0) {
            reply = use(early);
        }
        wait_for(2, *pending, deadline);
        const Keys all = pending->so_far();
        if (all.count() > early.count()) {
            reply = use(all);
        }
        return reply;
    }

private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::seconds timeout{20};
    static constexpr std::chrono::seconds wait_for_the_other{2};

    void start(KeyKind kind, const std::string& ticket, const std::shared_ptr<PendingKeys>& pending) {
        const auto done = [pending, kind](std::string key) { pending->put(kind, std::move(key)); };
        bool has_started = false;
        if (!ticket.empty()) {
            guard(options_, [&] {
                options_.keys->make_key(kind, ticket, options_.player_id, done);
                has_started = true;
            });
        }
        if (!has_started) {
            done("");
        }
    }

    void wait_for(std::size_t count, PendingKeys& pending, Clock::time_point deadline) {
        while (pending.count_ended() < count && Clock::now() < deadline) {
            if (stopping_) {
                throw Stopped();
            }
            std::this_thread::sleep_for(std::chrono::milliseconds(5));
        }
    }

    Service& service_;
    const Options& options_;
    const std::atomic<bool>& stopping_;
};

}  // namespace entitled::detail

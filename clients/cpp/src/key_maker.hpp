// Gets the tickets, and makes both keys side by side.

#pragma once

#include <thread>

#include "service.hpp"

namespace entitled::detail {

/// Shared with the key source, which may answer after the client has gone.
class PendingKey {
public:
    struct Outcome {
        std::string key;
        Failure failure;
    };

    /// The first outcome stands.
    void end(Outcome outcome) {
        const std::lock_guard lock(mutex_);
        if (!outcome_) {
            outcome_ = std::move(outcome);
        }
    }

    bool has_ended() {
        const std::lock_guard lock(mutex_);
        return outcome_.has_value();
    }

    Outcome so_far() {
        const std::lock_guard lock(mutex_);
        return outcome_.value_or(Outcome());
    }

private:
    std::mutex mutex_;
    std::optional<Outcome> outcome_;
};

class KeyMaker {
public:
    KeyMaker(Service& service, const Options& options, Log& log, const std::atomic<bool>& stopping)
        : service_(service), options_(options), log_(log), stopping_(stopping) {}

    /// Both empty until it has made any.
    [[nodiscard]] const Keys& latest() const {
        return latest_;
    }

    /// If one key is slow, `use` gets the other alone first, and later both.
    Reply make(const std::function<Reply(const Keys&)>& use) {
        const Reply reply = make_from_new_tickets(use);
        return reply.key_failure.refuses_ticket ? make_from_new_tickets(use) : reply;
    }

private:
    using Clock = std::chrono::steady_clock;
    static constexpr std::chrono::seconds timeout{20};
    static constexpr std::chrono::seconds wait_for_the_other{2};

    static Reply without_keys(const Failure& failure) {
        Reply reply = Reply::failed(failure);
        reply.lacks_keys = true;
        return reply;
    }

    Reply make_from_new_tickets(const std::function<Reply(const Keys&)>& use) {
        const Reply tickets = service_.get_tickets();
        if (tickets.failure) {
            return without_keys(tickets.failure);
        }
        const auto deadline = Clock::now() + timeout;
        const auto purchase = start(KeyKind::purchase, "purchase", tickets);
        const auto collections = start(KeyKind::collections, "collections", tickets);
        const auto have_both_ended = [&] { return purchase->has_ended() && collections->has_ended(); };

        std::optional<Reply> reply;
        int used = 0;
        const auto use_if_more = [&] {
            const Keys keys{purchase->so_far().key, collections->so_far().key};
            if (keys.count() > used) {
                used = keys.count();
                latest_ = keys;
                reply = use(keys);
            }
        };
        wait_until([&] { return purchase->has_ended() || collections->has_ended(); }, deadline);
        wait_until(have_both_ended, Clock::now() + wait_for_the_other);
        use_if_more();
        wait_until(have_both_ended, deadline);
        if (stopping_) {
            return without_keys(stopped());
        }
        const Failure of_purchase = finish(*purchase, "purchase");
        const Failure of_collections = finish(*collections, "collections");
        use_if_more();

        const Failure& missing = of_purchase ? of_purchase : of_collections;
        Reply last = reply.value_or(without_keys(missing));
        last.key_failure = missing;
        return last;
    }

    std::shared_ptr<PendingKey> start(KeyKind kind, const std::string& name, const Reply& tickets) {
        auto pending = std::make_shared<PendingKey>();
        const std::string what = "No " + name + " key";
        const std::string ticket = text(tickets.body, name);
        if (ticket.empty()) {
            pending->end(
                {"", Failure::of("store_unavailable", what + ": Entra gave the service no ticket" + tickets.trace)});
            return pending;
        }
        const auto done = [pending, what](std::string key) {
            const Reported reported = take_reported().value_or(Reported{"it came back empty, with no error"});
            const Failure failure = key.empty() ? Failure::of("key_empty", what, reported) : Failure();
            pending->end({std::move(key), failure});
        };
        if (const auto thrown = guard([&] { options_.keys->make_key(kind, ticket, options_.player_id, done); })) {
            pending->end({"", Failure::of("key_empty", what, *thrown)});
        }
        return pending;
    }

    /// Gives why there is no key, if there is none.
    Failure finish(PendingKey& pending, const std::string& name) {
        pending.end({"", Failure::of("key_empty", "No " + name + " key: it did not come in time", Advice::try_later)});
        const Failure failure = pending.so_far().failure;
        return failure ? log_.report(failure) : failure;
    }

    void wait_until(const std::function<bool()>& is_ready, Clock::time_point deadline) const {
        while (!is_ready() && !stopping_ && Clock::now() < deadline) {
            std::this_thread::sleep_for(std::chrono::milliseconds(2));
        }
    }

    Service& service_;
    const Options& options_;
    Log& log_;
    const std::atomic<bool>& stopping_;
    Keys latest_;
};

}  // namespace entitled::detail

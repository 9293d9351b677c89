// What is saved belongs to one player and one service, and only a newer definite answer for them replaces it. So
// nothing is written unless what is there has just been read and merged.

#pragma once

#include <cmath>
#include <random>

#include "log.hpp"
#include "merge.hpp"

namespace entitled::detail {

class Saves {
public:
    Saves(const Options& options, PlayerState& state, Log& log) : options_(options), state_(state), log_(log) {}

    /// Another window has signed the player out. Nothing is saved from then on.
    [[nodiscard]] bool is_signed_out() const {
        return is_signed_out_;
    }

    /// Tries a failed save again, or looks at what other windows have saved. Gives whether the state may have changed.
    bool do_what_is_due() {
        const double elapsed = state_.clock.elapsed();
        if (retry_at_ && elapsed >= *retry_at_) {
            save();
            return true;
        }
        if (!options_.store->is_shared() || elapsed < look_at_ || failures_ > 0) {
            return false;
        }
        look_at_ = elapsed + look_every;
        const Json before = seen_;
        load();
        return before != seen_;
    }

    void load() {
        use_store([&] { read_and_merge(); });
    }

    void save() {
        use_store([&] {
            if (read_merge_and_write()) {
                failures_ = 0;
                retry_at_.reset();
            }
        });
    }

    /// On the game's thread. If the client's is using the store, that one removes the state when it is done.
    void remove() {
        {
            const std::lock_guard lock(mutex_);
            is_removed_ = true;
            if (is_store_in_use_) {
                return;
            }
        }
        take_reported();
        mark_and_remove();
        report("remove", take_reported());
    }

private:
    static constexpr double longest_wait = 30;
    /// How often a store that other windows share is read.
    static constexpr double look_every = 2;
    /// A lock that has failed this often may fail for good, and it is worse never to save than to save without it.
    static constexpr int attempts_with_the_lock = 3;

    /// A sign-out saves a new random mark under this id, which tells the player's other windows to stop.
    [[nodiscard]] std::string sign_out_id() const {
        return "sign-out " + options_.player_id;
    }

    void mark_and_remove() {
        std::shared_ptr<void> turn;
        if (options_.store->is_shared()) {
            // The keys must go even without the lock, and from a full disk.
            guard([&] { turn = options_.store->keep_others_out(); });
            const std::string mark = write({{"mark", std::random_device()()}});
            report("share the sign-out of", guard([&] { options_.store->save(sign_out_id(), mark); }));
        }
        options_.store->remove(options_.player_id);
    }

    template <typename Action>
    void use_store(const Action& action) {
        std::unique_lock lock(mutex_);
        if (is_removed_) {
            return;
        }
        is_store_in_use_ = true;
        lock.unlock();
        action();
        lock.lock();
        is_store_in_use_ = is_removed_;
        if (is_removed_) {
            lock.unlock();
            report("remove", guard([&] { mark_and_remove(); }));
        }
    }

    void report(const std::string& verb, const std::optional<Reported>& reported) {
        if (reported) {
            log_.report(Failure::of("saved_state", "Cannot " + verb + " the player's state", *reported));
        }
    }

    template <typename Action>
    bool succeeds(const char* verb, const Action& action) {
        const auto reported = guard(action);
        if (reported) {
            retry_at_ = state_.clock.elapsed() + std::min(std::pow(2, failures_ - 2), longest_wait);
            // Once, and not at each retry.
            if (failures_++ == 0) {
                report(verb, reported);
            }
        }
        return !reported;
    }

    bool read_merge_and_write() {
        const auto is_empty = [](const Account& account) { return account.verdicts.empty(); };
        if (std::all_of(state_.accounts.begin(), state_.accounts.end(), is_empty)) {
            return read_and_merge().has_value();
        }
        std::shared_ptr<void> turn;
        const bool needs_turn = failures_ < attempts_with_the_lock;
        const bool has_turn = succeeds("save", [&] { turn = options_.store->keep_others_out(); });
        // A folder that cannot be locked may still be read.
        std::optional<Json> services = read_and_merge();
        if ((needs_turn && !has_turn) || !services || is_signed_out_) {
            return false;
        }
        const Json ours = state_.to_json();
        (*services)[options_.service_id] = ours;
        const std::string file = write({{"player", options_.player_id}, {"services", *services}});
        const bool is_written = succeeds("save", [&] { options_.store->save(options_.player_id, file); });
        if (is_written) {
            seen_ = ours;
        }
        return is_written;
    }

    /// Gives the parts of all services, unless they cannot be read.
    std::optional<Json> read_and_merge() {
        look_for_a_sign_out();
        std::string written;
        if (!succeeds("load", [&] { written = options_.store->load(options_.player_id); })) {
            return std::nullopt;
        }
        Json file = parse(written);
        if (write(member(file, "player")) != write(options_.player_id)) {
            file = Json::object();
        }
        const Json services = members(file, "services");
        // The first format named no service, so its file goes to the first one that opens it.
        const Json& saved = services.contains(options_.service_id) ? member(services, options_.service_id) : file;
        merge_into(state_, saved, seen_);
        seen_ = saved;
        return std::optional<Json>(std::in_place, services);
    }

    void look_for_a_sign_out() {
        std::string mark;
        // A mark that cannot be read must not keep a saved yes from the player.
        if (!options_.store->is_shared() || guard([&] { mark = options_.store->load(sign_out_id()); })) {
            return;
        }
        sign_out_at_launch_ = sign_out_at_launch_.value_or(mark);
        is_signed_out_ = is_signed_out_ || (!mark.empty() && mark != *sign_out_at_launch_);
    }

    const Options& options_;
    PlayerState& state_;
    Log& log_;
    /// This service's part of the file, as last read or written.
    Json seen_ = Json::object();
    /// The mark of the player's last sign-out before this launch. Absent until it has been read.
    std::optional<std::string> sign_out_at_launch_;
    bool is_signed_out_ = false;
    double look_at_ = look_every;
    int failures_ = 0;
    std::optional<double> retry_at_;

    std::mutex mutex_;
    bool is_store_in_use_ = false;
    bool is_removed_ = false;
};

}  // namespace entitled::detail

// Asking without a sign-in: the client keeps the keys, and sends them each time.

#pragma once

#include "way.hpp"

namespace entitled::detail {

class ByKey final : public Way, private WayParts {
public:
    explicit ByKey(WayParts parts) : WayParts(std::move(parts)) {}

    Reply ask(Occasion occasion) override {
        wants_keys_ = wants_keys_ || occasion == Occasion::refresh;
        Reply latest = Reply::failed(Failure::of("key_missing", "No key has been made yet"));
        for (Account& account : state.accounts) {
            if (account.keys.count() == 0) {
                continue;
            }
            latest = ask_about(account, occasion);
            if (is_one_of(latest.failure.problem, {"no_connection", "rate_limited", "stopped"})) {
                return latest;
            }
        }
        wants_keys_ = wants_keys_ || (is_launch_ && !state.grants_anything());
        is_launch_ = false;

        if (wants_keys_ || latest.calls_for_new_keys() || are_keys_old()) {
            latest = maker.make([&](const Keys& keys) { return ask_about(add_account(keys), occasion); });
            wants_keys_ = wants_keys_ && latest.lacks_keys;
        }
        drop_what_is_replaced();
        return latest;
    }

private:
    /// Keys last 30 days.
    static constexpr double old_after = 20 * 24 * 3600;
    static constexpr double vanished_yes_stands_for = 72 * 3600;

    bool are_keys_old() {
        return state.clock.now() - state.accounts.back().made_at > old_after;
    }

    Account& add_account(const Keys& keys) {
        Account& account = state.accounts.emplace_back();
        account.keys = keys;
        account.made_at = state.clock.now();
        return account;
    }

    Reply ask_about(Account& account, Occasion occasion) {
        Reply reply = service.check_keys(account.keys, occasion);
        doubt_vanished_purchases(account, reply);
        state.take(account, reply);
        keep();
        return reply;
    }

    /// The Store goes on listing what has ended or been refunded, but lists nothing once the link in Partner Center
    /// breaks. The service notices that only if it remembers these keys.
    void doubt_vanished_purchases(Account& account, Reply& reply) {
        const double now = state.clock.now();
        for (auto& [name, saved] : account.verdicts) {
            const bool was_bought = saved.is_yes_at(now) && !saved.verdict.purchase_id.empty();
            const auto answer = reply.verdicts.find(name);
            if (!was_bought || answer == reply.verdicts.end() || text(answer->second, "status") != "none") {
                continue;
            }
            if (saved.vanished_at <= 0) {
                saved.vanished_at = now;
            }
            if (now - saved.vanished_at < vanished_yes_stands_for) {
                reply.doubt(name);
            }
        }
    }

    void drop_what_is_replaced() {
        if (state.accounts.empty()) {
            return;
        }
        const auto newest = std::prev(state.accounts.end());
        for (auto older = state.accounts.begin(); older != newest; ++older) {
            for (const auto& [name, saved] : std::map(older->verdicts)) {
                if (is_replaced(*older, name, newest->find(name))) {
                    older->verdicts.erase(name);
                }
            }
        }
        const auto is_empty = [](const Account& account) { return account.verdicts.empty(); };
        state.accounts.erase(std::remove_if(state.accounts.begin(), newest, is_empty), newest);
    }

    /// What still grants something, or may again, stays whatever another Store account says.
    bool is_replaced(const Account& older, const std::string& name, const SavedVerdict* newer) {
        const SavedVerdict& saved = older.verdicts.at(name);
        const std::string& id = saved.verdict.purchase_id;
        if (newer != nullptr && newer->verdict.purchase_id == id && (!id.empty() || newer->verdict.entitled)) {
            return true;
        }
        const bool is_refused = older.last_reply && is_refusal(older.last_reply->failure_with(name).problem);
        if (older.keys.count() == 0 || is_refused) {
            // It cannot be asked about again, so it lasts to its end.
            return !saved.is_yes_at(state.clock.now());
        }
        return newer != nullptr && !saved.verdict.entitled && !saved.may_come_back();
    }

    bool is_launch_ = true;
    /// The Store account may have changed since the saved keys were made.
    bool wants_keys_ = false;
};

}  // namespace entitled::detail

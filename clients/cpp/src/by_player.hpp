// Asking with a player's token: the service keeps the keys, and each launch links new ones.

#pragma once

#include "way.hpp"

namespace entitled::detail {

class ByPlayer final : public Way, private WayParts {
public:
    explicit ByPlayer(WayParts parts) : WayParts(std::move(parts)) {}

    Reply ask(Occasion occasion) override {
        if (!must_link_ && occasion != Occasion::refresh) {
            Reply read = take(service.read(occasion));
            if (!read.calls_for_new_keys()) {
                return read;
            }
        }
        must_link_ = true;
        Reply linked = maker.make([&](const Keys& keys) { return link(keys, occasion); });
        if (linked.lacks_keys) {
            take(service.read(occasion));
        }
        return linked;
    }

private:
    static bool may_concern_one_key(const std::string& code) {
        return code == "store_unavailable" || code == "store_reply_invalid" || code == "key_rejected";
    }

    Reply link(const Keys& keys, Occasion occasion) {
        Reply linked = take(service.link(keys, occasion));
        must_link_ = linked.failure || linked.calls_for_new_keys();
        if (!linked.failure) {
            return linked;
        }
        take(service.read(occasion));
        if (keys.count() == 2 && may_concern_one_key(linked.failure.problem)) {
            return link_one_alone(keys, occasion, linked.failure.problem).value_or(linked);
        }
        return linked;
    }

    /// One of the Store's two APIs may be down.
    std::optional<Reply> link_one_alone(const Keys& keys, Occasion occasion, const std::string& problem) {
        for (const Keys& alone : {Keys{keys.purchase, ""}, Keys{"", keys.collections}}) {
            Reply linked = take(service.link(alone, occasion));
            if (!linked.failure) {
                // The service says key_empty, which would send the player to sign in.
                for (auto& [name, code] : linked.undecided) {
                    code = problem;
                }
                return linked;
            }
        }
        return std::nullopt;
    }

    Reply take(Reply reply) {
        if (reply.failure) {
            return reply;
        }
        if (state.accounts.empty()) {
            state.accounts.emplace_back();
        }
        // There are several only if the game used to check by key.
        for (Account& account : state.accounts) {
            state.take(account, reply);
        }
        state.token = SignedToken::from(text(reply.body, "token"));
        keep();
        return reply;
    }

    bool must_link_ = true;
};

}  // namespace entitled::detail

// All that is known of one player at one service, and the answers that follow from it.

#pragma once

#include "account.hpp"
#include "service_clock.hpp"
#include "shown_answers.hpp"

namespace entitled::detail {

class PlayerState {
public:
    Accounts accounts;
    ServiceClock clock;
    /// With a sign-in.
    SignedToken token;

    explicit PlayerState(const Options& options) : clock(options), options_(options) {}

    Json to_json() {
        Json json = {{"clock", clock.to_json()}, {"token", token.text}};
        for (const Account& account : accounts) {
            json["accounts"].push_back(account.to_json());
        }
        return json;
    }

    void take(Account& account, Reply& reply) {
        const double now = clock.now();
        for (const auto& [name, saved] : account.verdicts) {
            if (reply.verdicts.count(name) != 0 && saved.outdates(reply.verdicts.at(name), now)) {
                reply.doubt(name);
            }
        }
        account.take(reply, now + static_cast<double>(options_.offline_limit.count()));
    }

    bool grants_anything() {
        const double now = clock.now();
        const auto grants = [&](const Account& account) { return account.grants_anything_at(now); };
        return std::any_of(accounts.begin(), accounts.end(), grants);
    }

    /// By key, this goes by the newest Store account that grants anything.
    Credentials credentials() {
        if (options_.player_token) {
            return {token.customer, token};
        }
        const double now = clock.now();
        const auto grants = [&](const Account& account) { return account.grants_anything_at(now); };
        const auto granting = std::find_if(accounts.rbegin(), accounts.rend(), grants);
        if (granting != accounts.rend()) {
            return granting->guest;
        }
        return accounts.empty() ? Credentials() : accounts.back().guest;
    }

    /// Whether the player may be a payer who is locked out only since the `latest` round did not reach the service.
    bool waits_for_the_network(const Reply& latest, bool may_have_bought) {
        const std::string& problem = latest.failure.problem;
        // A captive portal gives the second, and a sign-in that cannot renew its token the third.
        if (!is_one_of(problem, {"no_connection", "invalid_reply", "unauthenticated"})) {
            return false;
        }
        const double now = clock.now();
        bool knows_nothing = true;
        for (const Account& account : accounts) {
            for (const auto& [name, saved] : account.verdicts) {
                if (saved.verdict.entitled && !saved.is_yes_at(now)) {
                    return true;
                }
                knows_nothing = false;
            }
        }
        return may_have_bought || (knows_nothing && problem == "no_connection");
    }

    /// `latest` is about the Store account that is signed in now.
    [[nodiscard]] Answers answers(const Reply& latest) const {
        Answers all;
        for (const auto& [name, code] : latest.undecided) {
            all[name].answer = latest.failure_with(name).unknown();
        }
        std::map<std::string, double> best_ranks;
        for (const Account& account : accounts) {
            for (const auto& [name, saved] : account.verdicts) {
                if (best_ranks.count(name) != 0 && saved.rank() < best_ranks[name]) {
                    continue;
                }
                best_ranks[name] = saved.rank();
                Failure failure = latest.failure_with(name);
                if (!failure && account.last_reply) {
                    failure = account.last_reply->failure_with(name);
                }
                all[name] = answer_from(saved, failure);
            }
        }
        return all;
    }

private:
    [[nodiscard]] TimedAnswer answer_from(const SavedVerdict& saved, const Failure& failure) const {
        Answer answer = failure.unknown();
        answer.verdict = saved.verdict;
        answer.is_fresh = saved.is_fresh;
        // The player may have paid since, so a no that cannot be confirmed is not given as one.
        if (saved.verdict.entitled || !failure) {
            answer.access = saved.verdict.entitled ? Access::entitled : Access::not_entitled;
        }
        // A player whom the service knows by their sign-in need not use the Store at all, and can be advised without a
        // key.
        const bool only_lacks_keys = options_.player_token && saved.is_fresh && failure.problem == "key_empty";
        if (answer.access != Access::unknown || only_lacks_keys) {
            answer.advice = advice_for(saved.verdict);
        }
        return {answer, saved.stands_until, failure ? failure.advice : Advice::try_later};
    }

    const Options& options_;
};

}  // namespace entitled::detail

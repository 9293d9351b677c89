// All that is saved of one player, and the answers that follow from it.

#pragma once

#include "account.hpp"
#include "guard.hpp"
#include "service_clock.hpp"
#include "shown_answers.hpp"

namespace entitled::detail {

class PlayerState {
public:
    /// The newest last.
    std::vector<Account> accounts;
    ServiceClock clock;
    SignedToken token;

    explicit PlayerState(const Options& options) : clock(options), options_(options) {}

    void load() {
        Json json;
        guard(options_, [&] { json = parse(options_.store->load(options_.player_id)); });
        if (write(member(json, "player")) != write(options_.player_id)) {
            return;
        }
        clock.restore(member(json, "clock"));
        token = SignedToken::from(text(json, "token"));
        for (const Json& account : member(json, "accounts")) {
            accounts.push_back(Account::from(account));
        }
    }

    void save() {
        Json json = {{"player", options_.player_id}, {"clock", clock.to_json()}, {"token", token.text}};
        for (const Account& account : accounts) {
            json["accounts"].push_back(account.to_json());
        }
        guard(options_, [&] { options_.store->save(options_.player_id, write(json)); });
    }

    void take(Account& account, const Reply& reply) {
        account.take(reply, clock.now() + static_cast<double>(options_.offline_limit.count()));
    }

    bool grants_anything() {
        const double now = clock.now();
        const Answers all = answers(Reply());
        const auto is_yes = [&](const auto& entry) { return entry.second.access_at(now) == Access::entitled; };
        return std::any_of(all.begin(), all.end(), is_yes);
    }

    /// `latest` is about the Store account that is signed in now.
    [[nodiscard]] Answers answers(const Reply& latest) const {
        Answers all;
        for (const auto& [name, code] : latest.undecided) {
            all[name].answer.problem = code;
        }
        for (const Account& account : accounts) {
            for (const auto& [name, saved] : account.verdicts) {
                add(all[name], saved, latest.problem_with(name));
            }
        }
        return all;
    }

private:
    /// The yes that stands longest wins, and otherwise the newest no.
    static void add(TimedAnswer& best, const SavedVerdict& saved, const std::string& problem) {
        const bool has_yes = best.answer.access == Access::entitled;
        if (saved.verdict.entitled && (!has_yes || saved.stands_until >= best.stands_until)) {
            best = {{Access::entitled, saved.verdict, problem}, saved.stands_until};
        } else if (!has_yes) {
            // The player may have paid since, so a no that cannot be confirmed is not given as one.
            const Access access = problem.empty() ? Access::not_entitled : Access::unknown;
            best = {{access, saved.verdict, problem}, 0};
        }
    }

    const Options& options_;
};

}  // namespace entitled::detail

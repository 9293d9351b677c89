// Takes in what an earlier launch, or another window of the game, has saved.

#pragma once

#include "player_state.hpp"

namespace entitled::detail {

inline Accounts accounts_in(const Json& json) {
    Accounts accounts;
    for (const Json& account : member(json, "accounts")) {
        accounts.push_back(Account::from(account));
    }
    return accounts;
}

/// Null if there is none.
template <typename List>
auto* with_keys(List& accounts, const Keys& keys) {
    const auto found =
        std::find_if(accounts.begin(), accounts.end(), [&](const Account& it) { return it.keys == keys; });
    return found == accounts.end() ? nullptr : &*found;
}

inline const SavedVerdict* verdict_in(const Accounts& accounts, const Keys& keys, const std::string& name) {
    const Account* account = with_keys(accounts, keys);
    return account == nullptr ? nullptr : account->find(name);
}

/// With a `purchase_id`, only a verdict on that purchase counts.
inline bool has_newer(const Accounts& accounts, const std::string& name, const SavedVerdict& held,
                      const std::string& purchase_id = "") {
    return std::any_of(accounts.begin(), accounts.end(), [&](const Account& account) {
        const SavedVerdict* other = account.find(name);
        return other != nullptr && other->is_newer_than(held) &&
               (purchase_id.empty() || other->verdict.purchase_id == purchase_id);
    });
}

inline void drop_what_they_replaced(Accounts& ours, const Accounts& theirs, const Accounts& before) {
    for (Account& account : ours) {
        for (const auto& [name, held] : std::map(account.verdicts)) {
            const bool was_saved = held.is_same_as(verdict_in(before, account.keys, name));
            const bool is_gone = verdict_in(theirs, account.keys, name) == nullptr;
            // A file that was deleted or damaged has nothing in its place.
            if (was_saved && is_gone && has_newer(theirs, name, held)) {
                account.verdicts.erase(name);
            }
        }
    }
}

/// Gives whether any verdict was taken. A signed verdict goes with the verdicts that it signs.
inline bool take_their_news(Accounts& ours, const Accounts& theirs, const Accounts& before) {
    bool has_taken_any = false;
    // Ours stay last, since they are of the Store account that this client has seen signed in.
    const auto place = ours.begin();
    for (const Account& account : theirs) {
        Account news{account.keys, account.made_at, {}, {}, account.guest};
        for (const auto& [name, saved] : account.verdicts) {
            if (!saved.is_same_as(verdict_in(before, account.keys, name))) {
                news.verdicts[name] = saved;
            }
        }
        Account* own = with_keys(ours, account.keys);
        if (own == nullptr) {
            if (with_keys(before, account.keys) == nullptr || !news.verdicts.empty()) {
                ours.insert(place, news);
                has_taken_any = has_taken_any || !news.verdicts.empty();
            }
            continue;
        }
        for (const auto& [name, saved] : news.verdicts) {
            const SavedVerdict* held = own->find(name);
            if (held == nullptr || saved.is_newer_than(*held)) {
                own->verdicts[name] = saved;
                own->guest.token = account.guest.token;
                if (!account.guest.customer_id.empty()) {
                    own->guest.customer_id = account.guest.customer_id;
                }
                has_taken_any = true;
            }
        }
    }
    return has_taken_any;
}

/// Each window makes its own keys for one Store account.
inline void keep_the_newest_of_each_purchase(Accounts& accounts) {
    for (Account& account : accounts) {
        for (const auto& [name, held] : std::map(account.verdicts)) {
            const std::string& id = held.verdict.purchase_id;
            if (!id.empty() && has_newer(accounts, name, held, id)) {
                account.verdicts.erase(name);
            }
        }
    }
}

/// `seen` is what was saved when this client last looked.
inline void merge_into(PlayerState& state, const Json& saved, const Json& seen) {
    if (saved == seen) {
        return;
    }
    state.clock.merge(member(saved, "clock"));
    const Accounts theirs = accounts_in(saved);
    const Accounts before = accounts_in(seen);
    drop_what_they_replaced(state.accounts, theirs, before);
    const bool has_taken_any = take_their_news(state.accounts, theirs, before);
    if (has_taken_any || state.token.text.empty()) {
        state.token = SignedToken::from(text(saved, "token"));
    }
    keep_the_newest_of_each_purchase(state.accounts);
}

}  // namespace entitled::detail

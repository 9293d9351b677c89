// The keys of one Store account, and what the service last said of them.

#pragma once

#include <list>

#include "reply.hpp"
#include "signed_token.hpp"

namespace entitled::detail {

/// One key of each kind. One that could not be made is empty.
struct Keys {
    std::string purchase;
    std::string collections;

    bool operator==(const Keys& other) const {
        return purchase == other.purchase && collections == other.collections;
    }

    [[nodiscard]] int count() const {
        return (purchase.empty() ? 0 : 1) + (collections.empty() ? 0 : 1);
    }
};

struct SavedVerdict {
    /// As the service wrote it.
    Json json;
    Verdict verdict;
    /// When a yes ends without word from the service.
    double stands_until = 0;
    /// When the Store first listed nothing in place of this yes. 0 if it has not.
    double vanished_at = 0;
    /// Not saved. The service gave it to this client.
    bool is_fresh = false;

    /// Of two answers in one second, the yes counts as the newer.
    [[nodiscard]] bool is_newer_than(const SavedVerdict& other) const {
        const auto order = [](const SavedVerdict& saved) {
            return std::pair(parse_json_date(text(saved.json, "checked_at")), saved.verdict.entitled);
        };
        return order(*this) > order(other);
    }

    /// A replica's cache can still hold a no from before the payment.
    [[nodiscard]] bool outdates(const Json& given, double now) const {
        const auto checked_at = [](const Json& of) {
            return static_cast<double>(parse_json_date(text(of, "checked_at")).value_or(0));
        };
        const bool is_older = checked_at(given) < checked_at(json) && checked_at(json) <= now;
        return is_yes_at(now) && !flag(given, "entitled") && is_older;
    }

    /// A no that turns into a yes without a new purchase.
    [[nodiscard]] bool may_come_back() const {
        return verdict.status_kind == StatusKind::on_hold || verdict.status_kind == StatusKind::pending;
    }

    /// Of several accounts, the yes that stands longest is shown, and then a no that may come back.
    [[nodiscard]] double rank() const {
        const double of_a_no = may_come_back() ? -1 : -2;
        return verdict.entitled ? stands_until : of_a_no;
    }

    [[nodiscard]] bool is_same_as(const SavedVerdict* other) const {
        return other != nullptr && json == other->json;
    }

    [[nodiscard]] bool is_yes_at(double now) const {
        return verdict.entitled && now < stands_until;
    }
};

struct Account {
    Keys keys;
    double made_at = 0;
    std::map<std::string, SavedVerdict> verdicts;
    /// Not saved. Absent until this launch has asked.
    std::optional<Reply> last_reply;
    /// By key: the id of the account's guest, and its signed verdicts.
    Credentials guest;

    static Account from(const Json& json) {
        Account account;
        account.keys = {text(json, "purchase"), text(json, "collections")};
        account.made_at = number(json, "made_at");
        account.guest = {text(json, "customer_id"), SignedToken::from(text(json, "token"))};
        for (const auto& [name, saved] : members(json, "verdicts")) {
            const Json& verdict = member(saved, "verdict");
            if (is_verdict(verdict)) {
                account.verdicts[name] = {verdict, read_verdict(verdict), number(saved, "stands_until"),
                                          number(saved, "vanished_at")};
            }
        }
        return account;
    }

    [[nodiscard]] Json to_json() const {
        Json json = {{"purchase", keys.purchase}, {"collections", keys.collections}, {"made_at", made_at}};
        json["customer_id"] = guest.customer_id;
        json["token"] = guest.token.text;
        for (const auto& [name, saved] : verdicts) {
            json["verdicts"][name] = {
                {"verdict", saved.json}, {"stands_until", saved.stands_until}, {"vanished_at", saved.vanished_at}};
        }
        return json;
    }

    /// What the reply does not decide stays as it is.
    void take(const Reply& reply, double endless_yes_until) {
        last_reply = reply;
        if (reply.body.contains("customer_id")) {
            // It is null for a moment if the service's database is slow.
            const std::string id = text(reply.body, "customer_id");
            guest = {id.empty() ? guest.customer_id : id, SignedToken::from(text(reply.body, "token"))};
        }
        for (const auto& [name, json] : reply.verdicts) {
            const Verdict verdict = read_verdict(json);
            const double until =
                verdict.entitled_until ? static_cast<double>(*verdict.entitled_until) : endless_yes_until;
            verdicts[name] = {json, verdict, until, 0, true};
        }
    }

    [[nodiscard]] bool grants_anything_at(double now) const {
        return std::any_of(verdicts.begin(), verdicts.end(), [&](const auto& it) { return it.second.is_yes_at(now); });
    }

    /// Null if there is none.
    [[nodiscard]] const SavedVerdict* find(const std::string& entitlement) const {
        const auto found = verdicts.find(entitlement);
        return found == verdicts.end() ? nullptr : &found->second;
    }
};

/// The newest last. A list, so that one can be added while another is being asked about.
using Accounts = std::list<Account>;

}  // namespace entitled::detail

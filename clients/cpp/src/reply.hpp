// What one request found out.

#pragma once

#include <algorithm>
#include <map>
#include <vector>

#include "dates.hpp"
#include "failure.hpp"
#include "json.hpp"

namespace entitled::detail {

inline bool is_verdict(const Json& json) {
    return member(json, "entitled").is_boolean();
}

inline Verdict read_verdict(const Json& json) {
    Verdict verdict;
    verdict.entitled = flag(json, "entitled");
    verdict.status = text(json, "status");
    verdict.entitled_until = parse_json_date(text(json, "entitled_until"));
    verdict.period_end = parse_json_date(text(json, "period_end"));
    verdict.will_renew = flag(json, "will_renew");
    verdict.trial = flag(json, "trial");
    verdict.stale = flag(json, "stale");
    verdict.product_id = text(json, "product_id");
    verdict.purchase_id = text(json, "purchase_id");
    verdict.status_kind = status_named(verdict.status);
    verdict.source = source_named(text(json, "source"));
    verdict.grant_name = text(json, "grant_name");
    verdict.billing_issue = flag(json, "billing_issue");
    verdict.paying_twice = flag(json, "paying_twice");
    return verdict;
}

inline Advice advice_for(const Verdict& verdict) {
    if (verdict.entitled && verdict.billing_issue) {
        return Advice::mend_payment;
    }
    switch (verdict.status_kind) {
        case StatusKind::in_grace:
        case StatusKind::on_hold:
            return Advice::mend_payment;
        case StatusKind::expired:
        case StatusKind::revoked:
        case StatusKind::none:
            return Advice::offer;
        case StatusKind::pending:
            return Advice::none;
        default:
            return verdict.entitled ? Advice::none : Advice::contact_support;
    }
}

inline bool is_refusal(const std::string& code) {
    return code == "key_expired" || code == "key_rejected" || code == "key_malformed" || code == "key_wrong_app";
}

inline bool is_absence(const std::string& code) {
    return code == "key_empty" || code == "key_missing" || code == "unknown_customer";
}

struct Reply {
    /// Empty for a good 200.
    Failure failure;
    /// Why a key was sent empty.
    Failure key_failure;
    /// The end of a message, with the id that the service's log has for the request.
    std::string trace;
    double retry_after = 0;
    /// No key could be made, so nothing was asked.
    bool lacks_keys = false;
    Json body = Json::object();
    std::map<std::string, Json> verdicts;
    std::map<std::string, std::string> undecided;

    static Reply failed(Failure failure) {
        Reply reply;
        reply.failure = std::move(failure);
        return reply;
    }

    static Reply from(const Json& body) {
        Reply reply;
        reply.body = body;
        for (const auto& [name, code] : members(body, "undecided")) {
            reply.undecided[name] = code.is_string() ? code.get<std::string>() : "invalid_reply";
        }
        for (const auto& [name, verdict] : members(body, "entitlements")) {
            if (is_verdict(verdict)) {
                reply.verdicts[name] = verdict;
            } else {
                reply.undecided[name] = "invalid_reply";
            }
        }
        return reply;
    }

    /// Takes a verdict as not given.
    void doubt(const std::string& entitlement) {
        undecided[entitlement] = "store_unavailable";
        verdicts.erase(entitlement);
    }

    [[nodiscard]] std::vector<std::string> problems() const {
        std::vector<std::string> codes;
        if (failure) {
            codes.push_back(failure.problem);
        }
        for (const auto& [name, code] : undecided) {
            codes.push_back(code);
        }
        return codes;
    }

    [[nodiscard]] bool calls_for_new_keys() const {
        const auto codes = problems();
        return std::any_of(codes.begin(), codes.end(), is_refusal) ||
               std::any_of(codes.begin(), codes.end(), is_absence);
    }

    /// Empty if nothing kept it from being decided.
    [[nodiscard]] Failure failure_with(const std::string& entitlement) const {
        Failure found = failure;
        if (const auto code = undecided.find(entitlement); code != undecided.end()) {
            found = Failure::of(code->second, "The service could not decide " + entitlement + trace);
        } else if (body.contains("entitlements") && verdicts.count(entitlement) == 0) {
            found = Failure::of("unknown_entitlement", "The service's settings have no entitlement of this name");
        }
        // The service knows only that a key is missing, and the client knows why.
        return found.problem == "key_empty" && key_failure ? key_failure : found;
    }
};

}  // namespace entitled::detail

// What one request found out.

#pragma once

#include <algorithm>
#include <map>
#include <vector>

#include "dates.hpp"
#include "entitled/answer.hpp"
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
    return verdict;
}

inline bool is_refusal(const std::string& code) {
    return code == "key_expired" || code == "key_rejected" || code == "key_malformed" || code == "key_wrong_app";
}

inline bool is_absence(const std::string& code) {
    return code == "key_empty" || code == "key_missing" || code == "unknown_customer";
}

struct Reply {
    /// Empty for a good 200.
    std::string problem;
    double retry_after = 0;
    /// No key could be made, so nothing was asked.
    bool lacks_keys = false;
    Json body = Json::object();
    std::map<std::string, Json> verdicts;
    std::map<std::string, std::string> undecided;

    static Reply failed(std::string problem) {
        Reply reply;
        reply.problem = std::move(problem);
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

    [[nodiscard]] std::vector<std::string> problems() const {
        std::vector<std::string> codes;
        if (!problem.empty()) {
            codes.push_back(problem);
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

    [[nodiscard]] std::string problem_with(const std::string& entitlement) const {
        const auto found = undecided.find(entitlement);
        return found == undecided.end() ? problem : found->second;
    }
};

}  // namespace entitled::detail

// The text for a support ticket.

#pragma once

#include "worker.hpp"

namespace entitled::detail {

inline std::string describe(const Answer& answer) {
    const std::array<const char*, 3> accesses = {"unknown", "entitled", "not entitled"};
    std::string line = accesses.at(static_cast<std::size_t>(answer.access));
    const Verdict verdict = answer.verdict.value_or(Verdict());
    const std::string saved = answer.verdict && !answer.is_fresh ? "saved" : "";
    for (const std::string& part : {verdict.status, verdict.purchase_id, saved, answer.problem}) {
        line += part.empty() ? "" : ", " + part;
    }
    return line;
}

inline std::string without_password(const std::string& address) {
    const std::size_t host = address.find("://") + 3;
    const std::size_t at = address.rfind('@');
    return at == std::string::npos ? address : address.substr(0, host) + address.substr(at + 1);
}

inline std::string diagnostics_of(Worker& worker) {
    const Options& options = worker.options;
    const std::string ahead = std::to_string(std::llround(worker.clock().device_is_ahead_by()));
    std::string text = Request().user_agent + ", asking " + without_password(options.address) + "\n";
    text += "Player: " + options.player_id + (options.player_token ? ", signed in\n" : ", by key\n");
    const View view = worker.shown.view();
    const std::string& customer_id = view.credentials.customer_id;
    text += "Customer id: " + (customer_id.empty() ? "none" : customer_id) + "\n";
    text += "The device's clock is ahead by " + ahead + " s\n";
    for (const auto& [name, timed] : view.answers) {
        text += name + ": " + describe(timed.at(worker.clock().now())) + "\n";
    }
    for (const std::string& line : worker.log.latest()) {
        text += line + "\n";
    }
    return text;
}

}  // namespace entitled::detail

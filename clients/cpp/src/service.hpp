// The service's routes. Every failure is a Reply with a problem, and is logged.

#pragma once

#include <cstdlib>

#include "identity.hpp"
#include "log.hpp"
#include "player_state.hpp"
#include "schedule.hpp"

namespace entitled::detail {

/// What every step of a round gives once the client is stopping, so that the round soon ends.
inline Failure stopped() {
    return Failure::of("stopped", "The client is not running");
}

class Service {
public:
    Service(const Options& options, PlayerState& state, Schedule& schedule, Log& log, const std::atomic<bool>& stopping)
        : options_(options), state_(state), schedule_(schedule), log_(log), stopping_(stopping) {}

    Reply get_tickets() {
        return noted(ask("GET", "/v1/tickets", "", "expires_at"));
    }

    Reply check_keys(const Keys& keys, Occasion occasion) {
        Json body = body_with(keys, occasion);
        body["token"] = true;
        Reply reply = ask("POST", "/v1/check", write(body), "entitlements");
        // A replica that has started without its database can decide, but not sign.
        if (reply.failure.problem == "database_unavailable") {
            reply = ask("POST", "/v1/check", write(body_with(keys, occasion)), "entitlements");
        }
        return noted(reply);
    }

    Reply link(const Keys& keys, Occasion occasion) {
        Json body = body_with(keys, occasion);
        body["token"] = true;
        return noted(ask("PUT", "/v1/customers/me/keys", write(body), "entitlements"));
    }

    Reply read(Occasion occasion) {
        const std::string query = occasion == Occasion::routine ? "?token=true" : "?token=true&refresh=true";
        return noted(ask("GET", "/v1/customers/me/entitlements" + query, "", "entitlements"));
    }

    Balances read_balances() {
        Reply reply = Reply::failed(Failure::of("unauthenticated", "Balances need a player_token"));
        if (options_.player_token) {
            reply = ask("GET", "/v1/customers/me/consumables", "", "consumables");
        }
        Balances balances{{}, reply.failure.problem, reply.failure.cause};
        for (const auto& [id, balance] : members(reply.body, "consumables")) {
            if (const Json& quantity = member(balance, "quantity"); quantity.is_number_integer()) {
                balances.quantities[id] = quantity.get<std::int64_t>();
            }
        }
        return balances;
    }

private:
    /// A missing key is sent as an empty one. Left out of a link, it would count as owning nothing.
    static Json body_with(const Keys& keys, Occasion occasion) {
        return {{"keys", Json::array({keys.purchase, keys.collections})}, {"refresh", occasion != Occasion::routine}};
    }

    static double seconds_to_wait(const Response& response) {
        const auto until = parse_http_date(response.retry_after);
        const auto now = parse_http_date(response.date);
        if (until && now) {
            return static_cast<double>(*until - *now);
        }
        return static_cast<double>(std::strtoll(response.retry_after.c_str(), nullptr, 10));
    }

    Reply noted(Reply reply) {
        schedule_.note(reply);
        return reply;
    }

    Reply ask(const std::string& method, const std::string& path, const std::string& body,
              const char* expected_member) {
        Request request{method, options_.address + path, "", body};
        if (const Failure failure = stopping_ ? stopped() : add_token(request)) {
            return Reply::failed(failure);
        }
        Response response;
        const auto reported = guard([&] { response = options_.transport->send(request, stopping_); });
        if (stopping_) {
            return Reply::failed(stopped());
        }
        const std::string what = method + " " + path;
        if (response.status == 0) {
            return Reply::failed(
                log_.report(Failure::of("no_connection", what, reported.value_or(Reported{"no answer came"}))));
        }
        return read_response(what, response, expected_member);
    }

    Failure add_token(Request& request) {
        if (!options_.player_token) {
            return {};
        }
        std::string token;
        const auto reported = guard([&] { token = options_.player_token(); });
        if (token.empty() || token.find_first_of("\r\n") != std::string::npos) {
            const Reported usual{"it is empty, or has a line break in it"};
            return log_.report(Failure::of("unauthenticated", "No token from player_token", reported.value_or(usual)));
        }
        request.authorization = "Bearer " + token;
        return identity_.owns_token(token, state_.token) ? Failure() : wrong_player();
    }

    Failure wrong_player() {
        return log_.report(Failure::of(
            "wrong_player", "player_token gives another player's token. Each player needs a client of their own"));
    }

    Reply read_response(const std::string& what, const Response& response, const char* expected_member) {
        const Json body = parse(response.body);
        const std::string id = text(body, "request_id", response.request_id);
        const std::string trace = id.empty() ? "" : " (request_id " + id + ")";
        // A captive portal answers 200 too.
        if (response.status != 200 || !body.contains(expected_member)) {
            const std::string detail = text(body, "detail", "This is no reply of the service.");
            const std::string cause = what + ": HTTP " + std::to_string(response.status) + trace + ". " + detail;
            Reply failed = Reply::failed(log_.report(Failure::of(text(body, "code", "invalid_reply"), cause)));
            failed.retry_after = seconds_to_wait(response);
            return failed;
        }
        if (options_.player_token && !identity_.owns_answer(SignedToken::from(text(body, "token")), state_.token)) {
            return Reply::failed(wrong_player());
        }
        state_.clock.set(parse_http_date(response.date));
        Reply reply = Reply::from(body);
        reply.trace = trace;
        for (const auto& [name, code] : reply.undecided) {
            // Why a key is empty has been logged already.
            if (code != "key_empty") {
                log_.report(reply.failure_with(name));
            }
        }
        return reply;
    }

    const Options& options_;
    PlayerState& state_;
    Schedule& schedule_;
    Log& log_;
    const std::atomic<bool>& stopping_;
    Identity identity_{options_.player_id};
};

}  // namespace entitled::detail

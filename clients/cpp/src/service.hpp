// The service's routes. Every failure is a Reply with a problem.

#pragma once

#include <cstdlib>

#include "account.hpp"
#include "guard.hpp"
#include "schedule.hpp"
#include "service_clock.hpp"

namespace entitled::detail {

class Service {
public:
    Service(const Options& options, ServiceClock& clock, Schedule& schedule, const std::atomic<bool>& stopping)
        : options_(options), clock_(clock), schedule_(schedule), stopping_(stopping) {}

    Reply get_tickets() {
        return ask("GET", "/v1/tickets", "", "expires_at");
    }

    Reply check(const Keys& keys, Occasion occasion) {
        return ask("POST", "/v1/check", write(body_with(keys, occasion)), "entitlements");
    }

    Reply link(const Keys& keys, Occasion occasion) {
        Json body = body_with(keys, occasion);
        body["token"] = true;
        return ask("PUT", "/v1/customers/me/keys", write(body), "entitlements");
    }

    Reply read(Occasion occasion) {
        const std::string query = occasion == Occasion::refresh ? "?token=true&refresh=true" : "?token=true";
        return ask("GET", "/v1/customers/me/entitlements" + query, "", "entitlements");
    }

private:
    /// A missing key is sent as an empty one. Left out of a link, it would count as owning nothing.
    static Json body_with(const Keys& keys, Occasion occasion) {
        return {{"keys", Json::array({keys.purchase, keys.collections})}, {"refresh", occasion == Occasion::refresh}};
    }

    static double seconds_to_wait(const Response& response) {
        const auto until = parse_http_date(response.retry_after);
        const auto now = parse_http_date(response.date);
        if (until && now) {
            return static_cast<double>(*until - *now);
        }
        return static_cast<double>(std::strtoll(response.retry_after.c_str(), nullptr, 10));
    }

    Reply ask(const char* method, const std::string& path, const std::string& body, const char* expected_member) {
        Request request{method, options_.address + path, "", body};
        Reply reply = add_token(request) ? send(request, expected_member) : Reply::failed("unauthenticated");
        if (stopping_) {
            throw Stopped();
        }
        schedule_.note(reply);
        return reply;
    }

    bool add_token(Request& request) {
        if (!options_.player_token) {
            return true;
        }
        std::string token;
        guard(options_, [&] { token = options_.player_token(); });
        request.authorization = "Bearer " + token;
        return !token.empty() && token.find_first_of("\r\n") == std::string::npos;
    }

    Reply send(const Request& request, const char* expected_member) {
        Response response;
        guard(options_, [&] { response = options_.transport->send(request, stopping_); });
        if (response.status == 0) {
            return Reply::failed("no_connection");
        }
        const Json body = parse(response.body);
        // A captive portal answers 200 too.
        if (response.status == 200 && body.contains(expected_member)) {
            clock_.set(parse_http_date(response.date));
            return Reply::from(body);
        }
        const std::string code = text(body, "code");
        Reply failed = Reply::failed(code.empty() ? "invalid_reply" : code);
        failed.retry_after = seconds_to_wait(response);
        return failed;
    }

    const Options& options_;
    ServiceClock& clock_;
    Schedule& schedule_;
    const std::atomic<bool>& stopping_;
};

}  // namespace entitled::detail

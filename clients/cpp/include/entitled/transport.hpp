#pragma once

#include <atomic>
#include <string>

#include "entitled/report_failure.hpp"

namespace entitled {

struct Request {
    std::string method;
    std::string url;
    /// The Authorization header, if there is one.
    std::string authorization;
    /// JSON, if there is any.
    std::string body;
    /// Some firewalls refuse a request without this header.
    std::string user_agent = "entitled-cpp/0.1.0";
};

struct Response {
    /// 0 if no answer came. Say why with `report_failure`.
    int status = 0;
    std::string body;
    /// The Date, Retry-After and X-Request-Id headers, as they came.
    std::string date;
    std::string retry_after;
    std::string request_id{};
};

class Transport {
public:
    virtual ~Transport() = default;

    /// Called off the game's thread, perhaps on several at once. It must give up after about 20 s, and at once when
    /// `cancelled` turns true, since the game is then waiting. It must not follow redirects: a captive portal would be
    /// sent the keys.
    virtual Response send(const Request& request, const std::atomic<bool>& cancelled) = 0;
};

}  // namespace entitled

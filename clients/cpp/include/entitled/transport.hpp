#pragma once

#include <atomic>
#include <string>

namespace entitled {

struct Request {
    std::string method;
    std::string url;
    /// The Authorization header, if there is one.
    std::string authorization;
    /// JSON, if there is any.
    std::string body;
};

struct Response {
    /// 0 if no answer came.
    int status = 0;
    std::string body;
    /// The Date and Retry-After headers, as they came.
    std::string date;
    std::string retry_after;
};

class Transport {
public:
    virtual ~Transport() = default;

    /// Called off the game's thread, perhaps on several at once. It must give up after about 20 s, and soon after
    /// `cancelled` turns true. It must not follow redirects: a captive portal would be sent the keys.
    virtual Response send(const Request& request, const std::atomic<bool>& cancelled) = 0;
};

}  // namespace entitled

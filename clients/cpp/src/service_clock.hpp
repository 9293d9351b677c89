// The service's time, in seconds since 1970. Only the service can set it back.

#pragma once

#include <algorithm>
#include <mutex>
#include <optional>

#include "entitled/options.hpp"
#include "json.hpp"

namespace entitled::detail {

class ServiceClock {
public:
    explicit ServiceClock(const Options& options) : options_(options) {}

    double now() {
        const std::lock_guard lock(mutex_);
        return advance();
    }

    /// A reply without a date leaves only the device's clock to go by.
    void set(std::optional<std::int64_t> service_time) {
        const std::lock_guard lock(mutex_);
        last_device_time_ = device_time();
        now_ = service_time ? static_cast<double>(*service_time) : last_device_time_;
        offset_ = now_ - last_device_time_;
        last_look_ = std::chrono::steady_clock::now();
    }

    Json to_json() {
        const std::lock_guard lock(mutex_);
        advance();
        return {{"now", now_}, {"device_time", last_device_time_}, {"offset", offset_}};
    }

    void restore(const Json& json) {
        const std::lock_guard lock(mutex_);
        now_ = number(json, "now");
        last_device_time_ = number(json, "device_time");
        offset_ = number(json, "offset");
    }

private:
    using Seconds = std::chrono::duration<double>;
    static constexpr double largest_drift = 300;

    double advance() {
        const double device = device_time();
        const auto look = std::chrono::steady_clock::now();
        double passed = Seconds(look - last_look_).count();
        // A clock that has been set back still shows how long the game was closed.
        if (device + offset_ < now_ - largest_drift) {
            passed = std::max(passed, device - last_device_time_);
        }
        now_ = std::max(now_ + passed, device + offset_);
        last_device_time_ = device;
        last_look_ = look;
        return now_;
    }

    [[nodiscard]] double device_time() const {
        return Seconds(options_.clock().time_since_epoch()).count();
    }

    const Options& options_;
    std::mutex mutex_;
    std::chrono::steady_clock::time_point last_look_ = std::chrono::steady_clock::now();
    double now_ = 0;
    double last_device_time_ = 0;
    /// How far the service was ahead of the device when it last answered.
    double offset_ = 0;
};

}  // namespace entitled::detail

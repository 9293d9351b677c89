// The service's time, in seconds since 1970, as well as a device's clock can tell it.

#pragma once

#include <algorithm>
#include <limits>
#include <mutex>
#include <optional>

#include "entitled/options.hpp"
#include "guard.hpp"
#include "json.hpp"

namespace entitled::detail {

class ServiceClock {
public:
    explicit ServiceClock(const Options& options) : options_(options) {}

    double now() {
        const auto lock = advance();
        return now_;
    }

    /// For waits. It never goes back, and counts the time for which the device slept.
    double elapsed() {
        const auto lock = advance();
        return elapsed_;
    }

    double device_is_ahead_by() {
        const auto lock = advance();
        return last_device_time_ - now_;
    }

    /// A reply without a date leaves only the device's clock to go by.
    void set(std::optional<std::int64_t> service_time) {
        const auto lock = advance();
        answered_at_ = service_time ? static_cast<double>(*service_time) : last_device_time_;
        offset_ = answered_at_ - last_device_time_;
        earliest_ = answered_at_;
        now_ = answered_at_;
    }

    Json to_json() {
        const auto lock = advance();
        return {{"now", now_},
                {"device_time", last_device_time_},
                {"answered_at", answered_at_},
                {"offset", offset_},
                {"earliest", earliest_}};
    }

    /// Takes a saved clock if that has heard from the service later than this one.
    void merge(const Json& json) {
        const auto lock = advance();
        if (json.contains("now") && number(json, "answered_at") > answered_at_) {
            now_ = number(json, "now");
            last_device_time_ = number(json, "device_time");
            answered_at_ = number(json, "answered_at");
            offset_ = number(json, "offset");
            earliest_ = number(json, "earliest");
        }
    }

private:
    using Seconds = std::chrono::duration<double>;
    static constexpr double largest_drift = 300;
    static constexpr double shortest_leap = 7 * 24 * 3600;

    std::unique_lock<std::mutex> advance() {
        std::unique_lock lock(mutex_);
        const auto look = std::chrono::steady_clock::now();
        const double device = device_time();
        const double ran = Seconds(look - last_look_).count();
        const double jumped = device - last_device_time_;
        const double passed = jumped > ran + 1 ? jumped : ran;
        last_look_ = look;
        last_device_time_ = device;
        elapsed_ += passed;
        earliest_ += ran;

        // The device is either as wrong as it was, or has been corrected. The player gets the benefit of the doubt.
        const double sooner = std::min(device, device + offset_);
        const double later = std::max(device, device + offset_);
        if (later < earliest_ - largest_drift) {
            // It has been set back, but still shows how much time passes. A leap is a try to correct it.
            now_ += passed < shortest_leap ? passed : ran;
        } else {
            now_ = std::max(earliest_, sooner < earliest_ - largest_drift ? later : sooner);
        }
        return lock;
    }

    /// Asking never throws, whatever clock the game has given.
    [[nodiscard]] double device_time() const {
        auto time = std::chrono::system_clock::now();
        guard([&] { time = options_.clock(); });
        return Seconds(time.time_since_epoch()).count();
    }

    const Options& options_;
    std::mutex mutex_;
    std::chrono::steady_clock::time_point last_look_ = std::chrono::steady_clock::now();
    double last_device_time_ = std::numeric_limits<double>::max();
    double now_ = 0;
    double elapsed_ = 0;
    /// The service's time when it last answered, and how far it was ahead of the device then.
    double answered_at_ = -1;
    double offset_ = 0;
    /// That time, and all that the game has run since. It cannot be earlier than this.
    double earliest_ = 0;
};

}  // namespace entitled::detail

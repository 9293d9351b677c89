// Dates in UTC as seconds since 1970. The standard library converts only local ones.

#pragma once

#include <cstdint>
#include <ctime>
#include <iomanip>
#include <optional>
#include <sstream>
#include <string>

namespace entitled::detail {

inline std::int64_t days_since_1970(const std::tm& date) {
    // Counting from March puts the leap day last.
    const bool is_before_march = date.tm_mon < 2;
    const std::int64_t year = date.tm_year + 1900 - (is_before_march ? 1 : 0);
    const std::int64_t month = (date.tm_mon + 10) % 12;
    const std::int64_t day_of_year = (153 * month + 2) / 5 + date.tm_mday - 1;
    const std::int64_t leap_days = year / 4 - year / 100 + year / 400;
    const std::int64_t days_before_1970 = 719468;
    return year * 365 + leap_days + day_of_year - days_before_1970;
}

inline std::optional<std::int64_t> parse_date(const std::string& written, const char* format) {
    std::istringstream stream(written);
    stream.imbue(std::locale::classic());
    std::tm date{};
    stream >> std::get_time(&date, format);
    if (stream.fail() || date.tm_mday == 0) {
        return std::nullopt;
    }
    return ((days_since_1970(date) * 24 + date.tm_hour) * 60 + date.tm_min) * 60 + date.tm_sec;
}

inline std::optional<std::int64_t> parse_json_date(const std::string& written) {
    return parse_date(written, "%Y-%m-%dT%H:%M:%S");
}

inline std::optional<std::int64_t> parse_http_date(const std::string& written) {
    return parse_date(written, "%a, %d %b %Y %H:%M:%S");
}

}  // namespace entitled::detail

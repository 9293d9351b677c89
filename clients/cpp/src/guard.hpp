// Calls into the game's code, which may throw or report a failure.

#pragma once

#include <exception>
#include <optional>
#include <utility>

#include "entitled/report_failure.hpp"

namespace entitled::detail {

struct Reported {
    std::string cause;
    std::int32_t hresult = 0;
};

/// What `report_failure` has left on this thread since the last call.
std::optional<Reported> take_reported();

/// Absent if `action` has succeeded.
template <typename Action>
std::optional<Reported> guard(const Action& action) {
    take_reported();
#ifdef __cpp_exceptions
    try {
        action();
    } catch (const std::exception& error) {
        return Reported{error.what()};
    } catch (...) {
        return Reported{"an exception that is no std::exception"};
    }
#else
    action();
#endif
    return take_reported();
}

}  // namespace entitled::detail

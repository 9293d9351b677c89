#include <array>

#include "guard.hpp"

namespace entitled {
namespace {

// In this way a cause passes through interfaces that have no place for one, and through a game's wrappers of them.
// It has no destructor, since MinGW runs those of a thread after freeing their memory.
thread_local struct {
    bool is_set = false;
    std::array<char, 1024> cause{};
    std::int32_t hresult = 0;
} reported;

}  // namespace

void report_failure(const std::string& cause, std::int32_t hresult) {
    reported = {true, {}, hresult};
    cause.copy(reported.cause.data(), reported.cause.size() - 1);
}

std::optional<detail::Reported> detail::take_reported() {
    if (!std::exchange(reported.is_set, false)) {
        return std::nullopt;
    }
    return Reported{reported.cause.data(), reported.hresult};
}

}  // namespace entitled

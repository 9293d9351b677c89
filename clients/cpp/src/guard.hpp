// Calls into the game's code, which may throw.

#pragma once

#include <exception>

#include "entitled/options.hpp"

namespace entitled::detail {

/// Ends the client's thread from wherever it is waiting.
struct Stopped {};

template <typename Action>
void guard(const Options& options, const Action& action) {
    std::string message;
    try {
        action();
        return;
    } catch (const Stopped&) {
        throw;
    } catch (const std::exception& error) {
        message = error.what();
    } catch (...) {
        // WinRT's errors are of a type of their own.
        message = "an exception that is no std::exception";
    }
    if (options.on_error) {
        options.on_error(message);
    }
}

}  // namespace entitled::detail

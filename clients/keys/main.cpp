// entitled-keys.exe makes one call to the Store, for an app that cannot call WinRT itself. Started from inside the
// app's package, it has the app's identity.
//
// ENTITLED_KEY_KIND names the call, and ENTITLED_WINDOW may name the app's window:
//   purchase, collections   prints a key, made from ENTITLED_TICKET and ENTITLED_PLAYER_ID
//   buy                     shows the Store's dialog for the one id in ENTITLED_STORE_IDS, and prints how it ended
//   offers                  prints a line for each of ENTITLED_STORE_IDS, which has spaces between them
// On a failure it prints the HRESULT instead, and the cause to standard error.

#include <cstdio>
#include <future>
#include <sstream>

#include "entitled/winrt_key_source.hpp"
#include "guard.hpp"
#include "process.hpp"
#include "shop.hpp"

namespace {

enum Exit { succeeded, failed, not_packaged, elevated, out_of_time };

// Within the client's own limit of 20 s.
constexpr std::chrono::seconds time_limit{15};

struct Outcome {
    /// Absent if the call has failed.
    std::optional<std::string> text;
    std::string cause;
    std::int32_t hresult = 0;
};

std::string variable(const wchar_t* name) {
    std::wstring value(GetEnvironmentVariableW(name, nullptr, 0), L'\0');
    value.resize(GetEnvironmentVariableW(name, value.data(), static_cast<DWORD>(value.size())));
    return winrt::to_string(value);
}

HWND window() {
    const auto given = std::strtoull(variable(L"ENTITLED_WINDOW").c_str(), nullptr, 10);
    return given == 0 ? process::window_of_parent() : static_cast<HWND>(LongToHandle(static_cast<long>(given)));
}

std::vector<winrt::hstring> store_ids() {
    std::istringstream words(variable(L"ENTITLED_STORE_IDS"));
    std::vector<winrt::hstring> ids;
    for (std::string id; words >> id;) {
        ids.push_back(winrt::to_hstring(id));
    }
    return ids;
}

Outcome make_key(entitled::KeyKind kind) {
    winrt::init_apartment();
    const auto outcome = std::make_shared<std::promise<Outcome>>();
    const auto done = [outcome](std::string key) {
        if (const auto reported = entitled::detail::take_reported()) {
            outcome->set_value({{}, reported->cause, reported->hresult});
        } else if (key.empty()) {
            outcome->set_value({{}, "Windows gave no key and no error. Most likely nobody is signed in to the Store."});
        } else {
            outcome->set_value({key, ""});
        }
    };
    entitled::WinRtKeySource source(window());
    source.make_key(kind, variable(L"ENTITLED_TICKET"), variable(L"ENTITLED_PLAYER_ID"), done);
    return outcome->get_future().get();
}

Outcome call_the_store(const std::string& call) {
    try {
        if (call == "purchase" || call == "collections") {
            return make_key(call == "purchase" ? entitled::KeyKind::purchase : entitled::KeyKind::collections);
        }
        winrt::init_apartment(winrt::apartment_type::single_threaded);
        return {call == "buy" ? shop::buy(window(), store_ids().front()) : shop::offers(window(), store_ids()), ""};
    } catch (const winrt::hresult_error& error) {
        return {{}, "StoreContext: " + winrt::to_string(error.message()), error.code()};
    }
}

Exit fail(Exit exit, const std::string& cause, std::int32_t hresult = 0) {
    std::printf("0x%08X\n", static_cast<unsigned>(hresult));
    std::fprintf(stderr, "%s\n", cause.c_str());
    return exit;
}

// The Store is asked whatever state the process is in. That state only explains a failure.
Exit report(const Outcome& outcome) {
    if (outcome.text) {
        std::puts(outcome.text->c_str());
        return succeeded;
    }
    if (!process::is_packaged()) {
        return fail(not_packaged, "The app is not packaged, and the Store serves only a package. " + outcome.cause,
                    outcome.hresult);
    }
    if (process::is_elevated()) {
        return fail(elevated, "The app is elevated. Start it without \"Run as administrator\". " + outcome.cause,
                    outcome.hresult);
    }
    return fail(failed, outcome.cause, outcome.hresult);
}

Exit run() {
    const std::string call = variable(L"ENTITLED_KEY_KIND");
    const bool is_for_a_key = (call == "purchase" || call == "collections") && !variable(L"ENTITLED_TICKET").empty();
    const bool is_for_the_shop = (call == "buy" || call == "offers") && !store_ids().empty();
    if (!is_for_a_key && !is_for_the_shop) {
        return fail(failed, "Expected ENTITLED_TICKET or ENTITLED_STORE_IDS, and the call in ENTITLED_KEY_KIND.");
    }
    // On a thread that is never waited for, since any of the calls may hang.
    std::packaged_task calling(call_the_store);
    auto outcome = calling.get_future();
    std::thread(std::move(calling), call).detach();
    // The dialog stays open for as long as the player likes.
    if (call != "buy" && outcome.wait_for(time_limit) == std::future_status::timeout) {
        return fail(out_of_time, "Windows gave no answer within 15 s.");
    }
    return report(outcome.get());
}

}  // namespace

int main() {
    const Exit exit = run();
    std::fflush(nullptr);
    std::_Exit(exit);
}

// Prints how long each call holds the game's thread, in microseconds: timing
// SERVICE SIMULATOR

#include <cstdlib>
#include <iostream>
#include <thread>

#include "entitled/client.hpp"
#include "entitled/curl_transport.hpp"
#include "entitled/simulator_key_source.hpp"

namespace {

constexpr int frames = 1'000'000;
thread_local std::size_t allocated = 0;

template <typename Call>
void time(const char* name, int times, const Call& call) {
    const auto start = std::chrono::steady_clock::now();
    for (int left = times; left > 0; --left) {
        call();
    }
    const std::chrono::duration<double, std::micro> taken = std::chrono::steady_clock::now() - start;
    std::cout << name << '\t' << taken.count() / times << '\n';
}

}  // namespace

void* operator new(std::size_t size) {
    allocated += size;
    return std::malloc(size);
}

int main(int /*count*/, char** arguments) {
    const auto http = std::make_shared<entitled::CurlTransport>();
    const auto keys = std::make_shared<entitled::SimulatorKeySource>(http, arguments[2], "active");
    const entitled::Options options{arguments[1], keys, http, std::make_shared<entitled::FileStateStore>("saves")};
    std::optional<entitled::Client> client;
    bool is_entitled = false;
    time("make", 1, [&] { client.emplace(options); });
    time("start", 1, [&] { client->start(); });
    time("first get", 1, [&] { is_entitled = client->get("pro").is_entitled(); });
    while (client->is_asking()) {
        std::this_thread::sleep_for(std::chrono::milliseconds(16));
    }
    time("get", frames, [&] { is_entitled = client->get("pro").is_entitled(); });
    allocated = 0;
    is_entitled = client->get("pro").is_entitled();
    std::cout << "bytes that a get allocates\t" << allocated << '\n';
    time("diagnostics", 1, [&] { static_cast<void>(client->diagnostics()); });
    time("refresh", 1, [&] { client->refresh(); });
    time("stop", 1, [&] { client.reset(); });
    return is_entitled ? 0 : 1;
}

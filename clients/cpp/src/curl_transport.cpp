#include "entitled/curl_transport.hpp"

#ifdef ENTITLED_XCURL
#include <XCurl.h>
#else
#include <curl/curl.h>
#endif

#include <algorithm>
#include <array>
#include <memory>
#include <mutex>
#include <thread>

namespace entitled {
namespace {

constexpr long timeout_seconds = 20;
constexpr std::size_t longest_body = std::size_t{4} << 20U;

std::size_t take_body(char* data, std::size_t /*always 1*/, std::size_t size, void* target) {
    std::string& body = static_cast<Response*>(target)->body;
    if (body.size() + size > longest_body) {
        return 0;
    }
    body.append(data, size);
    return size;
}

/// Through a callback, since xCurl has no curl_easy_header.
std::size_t take_header(char* data, std::size_t /*always 1*/, std::size_t size, void* target) {
    const std::string line(data, size);
    std::string name = line.substr(0, line.find(':'));
    std::string value = line.substr(std::min(name.size() + 1, size));
    value.erase(0, value.find_first_not_of(" \t"));
    value.erase(value.find_last_not_of(" \t\r\n") + 1);
    // Not std::tolower, which goes by the game's locale.
    const auto lower = [](char letter) {
        return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter + 'a' - 'A') : letter;
    };
    std::transform(name.begin(), name.end(), name.begin(), lower);

    auto* response = static_cast<Response*>(target);
    if (name == "date") {
        response->date = value;
    } else if (name == "retry-after") {
        response->retry_after = value;
    } else if (name == "x-request-id") {
        response->request_id = value;
    }
    return size;
}

/// One request, with all that curl may touch until its handles are gone.
class Transfer {
public:
    Transfer(Request request, [[maybe_unused]] const CurlOptions& options) : request_(std::move(request)) {
        add_header("Content-Type: application/json");
        // Otherwise curl spends a round trip on asking whether it may send the keys.
        add_header("Expect:");
        if (!request_.authorization.empty()) {
            add_header("Authorization: " + request_.authorization);
        }
        curl_easy_setopt(easy_, CURLOPT_URL, request_.url.c_str());
        curl_easy_setopt(easy_, CURLOPT_CUSTOMREQUEST, request_.method.c_str());
        curl_easy_setopt(easy_, CURLOPT_USERAGENT, request_.user_agent.c_str());
        curl_easy_setopt(easy_, CURLOPT_HTTPHEADER, headers_);
        curl_easy_setopt(easy_, CURLOPT_TIMEOUT, timeout_seconds);
        curl_easy_setopt(easy_, CURLOPT_ERRORBUFFER, error_.data());
        curl_easy_setopt(easy_, CURLOPT_WRITEFUNCTION, take_body);
        curl_easy_setopt(easy_, CURLOPT_WRITEDATA, &response_);
        curl_easy_setopt(easy_, CURLOPT_HEADERFUNCTION, take_header);
        curl_easy_setopt(easy_, CURLOPT_HEADERDATA, &response_);
        if (!request_.body.empty()) {
            curl_easy_setopt(easy_, CURLOPT_POSTFIELDS, request_.body.c_str());
        }
#ifndef ENTITLED_XCURL
        curl_easy_setopt(easy_, CURLOPT_NOSIGNAL, 1L);
        if (!options.ca_file.empty()) {
            curl_easy_setopt(easy_, CURLOPT_CAINFO, options.ca_file.c_str());
        }
        // Plain HTTP is only ever for this machine, so it takes no proxy from the environment.
        if (!options.proxy.empty() || request_.url.rfind("http://", 0) == 0) {
            curl_easy_setopt(easy_, CURLOPT_PROXY, options.proxy.c_str());
        }
#endif
        curl_multi_add_handle(multi_, easy_);
    }

    Transfer(const Transfer&) = delete;
    Transfer& operator=(const Transfer&) = delete;

    /// This waits for a name look-up that is under way.
    ~Transfer() {
        curl_multi_remove_handle(multi_, easy_);
        curl_easy_cleanup(easy_);
        curl_multi_cleanup(multi_);
        curl_slist_free_all(headers_);
    }

    /// Unlike curl_easy_perform, this notices a cancellation at once.
    Response perform(const std::atomic<bool>& cancelled) {
        int running = 1;
        while (!cancelled && curl_multi_perform(multi_, &running) == CURLM_OK && running > 0) {
            curl_multi_poll(multi_, nullptr, 0, 2, nullptr);
        }
        int queued = 0;
        const CURLMsg* end = curl_multi_info_read(multi_, &queued);
        const CURLcode result = end == nullptr ? CURLE_FAILED_INIT : end->data.result;
        if (result != CURLE_OK) {
            const char* detail = error_.front() == 0 ? curl_easy_strerror(result) : error_.data();
            report_failure("curl error " + std::to_string(result) + ", " + detail);
            return {};
        }
        long status = 0;
        curl_easy_getinfo(easy_, CURLINFO_RESPONSE_CODE, &status);
        response_.status = static_cast<int>(status);
        return response_;
    }

    [[nodiscard]] bool may_be_looking_up() const {
#ifdef ENTITLED_XCURL
        // WinHTTP looks names up, and can be cancelled.
        return false;
#else
        curl_off_t took = 0;
        curl_easy_getinfo(easy_, CURLINFO_NAMELOOKUP_TIME_T, &took);
        return response_.status == 0 && took == 0;
#endif
    }

private:
    void add_header(const std::string& line) {
        headers_ = curl_slist_append(headers_, line.c_str());
    }

    const Request request_;
    Response response_;
    std::array<char, CURL_ERROR_SIZE> error_{};
    curl_slist* headers_ = nullptr;
    CURL* easy_ = curl_easy_init();
    CURLM* multi_ = curl_multi_init();
};

}  // namespace

CurlTransport::CurlTransport() : CurlTransport(CurlOptions()) {}

CurlTransport::CurlTransport(CurlOptions options) : options_(std::move(options)) {
    static std::once_flag once;
    std::call_once(once, [] { curl_global_init(CURL_GLOBAL_DEFAULT); });
}

Response CurlTransport::send(const Request& request, const std::atomic<bool>& cancelled) {
    auto transfer = std::make_unique<Transfer>(request, options_);
    Response response = transfer->perform(cancelled);
    if (transfer->may_be_looking_up()) {
        // A look-up can hang for many seconds, and cannot be cancelled. The game must not wait for that.
        std::thread([abandoned = std::move(transfer)]() mutable { abandoned.reset(); }).detach();
    }
    return response;
}

}  // namespace entitled

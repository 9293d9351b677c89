#include "entitled/curl_transport.hpp"

#include <curl/curl.h>

#include <memory>
#include <mutex>

namespace entitled {
namespace {

constexpr long timeout_seconds = 20;
constexpr std::size_t longest_body = std::size_t{4} << 20U;

using Easy = std::unique_ptr<CURL, decltype(&curl_easy_cleanup)>;
using Multi = std::unique_ptr<CURLM, decltype(&curl_multi_cleanup)>;
using Headers = std::unique_ptr<curl_slist, decltype(&curl_slist_free_all)>;

std::size_t append(char* data, std::size_t /*always 1*/, std::size_t size, void* target) {
    auto* body = static_cast<std::string*>(target);
    if (body->size() + size > longest_body) {
        return 0;
    }
    body->append(data, size);
    return size;
}

Headers headers_for(const Request& request) {
    curl_slist* list = curl_slist_append(nullptr, "Content-Type: application/json");
    // Otherwise curl spends a round trip on asking whether it may send the keys.
    list = curl_slist_append(list, "Expect:");
    if (!request.authorization.empty()) {
        list = curl_slist_append(list, ("Authorization: " + request.authorization).c_str());
    }
    return {list, curl_slist_free_all};
}

std::string header_of(CURL* easy, const char* name) {
    curl_header* header = nullptr;
    return curl_easy_header(easy, name, 0, CURLH_HEADER, -1, &header) == CURLHE_OK ? header->value : "";
}

/// Unlike curl_easy_perform, this notices a cancellation within a frame.
bool perform(CURL* easy, const std::atomic<bool>& cancelled) {
    const Multi multi(curl_multi_init(), curl_multi_cleanup);
    curl_multi_add_handle(multi.get(), easy);
    int running = 1;
    while (curl_multi_perform(multi.get(), &running) == CURLM_OK && running > 0 && !cancelled) {
        curl_multi_poll(multi.get(), nullptr, 0, 15, nullptr);
    }
    int queued = 0;
    const CURLMsg* end = curl_multi_info_read(multi.get(), &queued);
    const bool has_succeeded = end != nullptr && end->data.result == CURLE_OK;
    curl_multi_remove_handle(multi.get(), easy);
    return has_succeeded;
}

}  // namespace

CurlTransport::CurlTransport() {
    static std::once_flag once;
    std::call_once(once, [] { curl_global_init(CURL_GLOBAL_DEFAULT); });
}

Response CurlTransport::send(const Request& request, const std::atomic<bool>& cancelled) {
    Response response;
    const Headers headers = headers_for(request);
    const Easy easy(curl_easy_init(), curl_easy_cleanup);
    curl_easy_setopt(easy.get(), CURLOPT_URL, request.url.c_str());
    curl_easy_setopt(easy.get(), CURLOPT_CUSTOMREQUEST, request.method.c_str());
    curl_easy_setopt(easy.get(), CURLOPT_HTTPHEADER, headers.get());
    curl_easy_setopt(easy.get(), CURLOPT_TIMEOUT, timeout_seconds);
    curl_easy_setopt(easy.get(), CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(easy.get(), CURLOPT_WRITEFUNCTION, append);
    curl_easy_setopt(easy.get(), CURLOPT_WRITEDATA, &response.body);
    if (request.url.rfind("http://", 0) == 0) {
        // Plain HTTP is only ever for this machine.
        curl_easy_setopt(easy.get(), CURLOPT_PROXY, "");
    }
    if (!request.body.empty()) {
        curl_easy_setopt(easy.get(), CURLOPT_POSTFIELDS, request.body.c_str());
    }
    if (!perform(easy.get(), cancelled)) {
        return {};
    }
    long status = 0;
    curl_easy_getinfo(easy.get(), CURLINFO_RESPONSE_CODE, &status);
    response.status = static_cast<int>(status);
    response.date = header_of(easy.get(), "Date");
    response.retry_after = header_of(easy.get(), "Retry-After");
    return response;
}

}  // namespace entitled

#pragma once

#include <functional>
#include <string>

namespace winrt {

struct hstring {};

hstring to_hstring(const std::string& text);
std::string to_string(const hstring& text);
void check_hresult(int result);

namespace Windows::Foundation {

enum class AsyncStatus { Started, Completed, Canceled, Error };

template <typename Result>
struct IAsyncOperation {
    void Completed(std::function<void(const IAsyncOperation&, AsyncStatus)> handler) const;
    Result GetResults() const;
};

}  // namespace Windows::Foundation
}  // namespace winrt

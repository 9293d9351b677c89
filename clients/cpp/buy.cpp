#include <winrt/Windows.Foundation.h>
#include <winrt/Windows.Services.Store.h>

#include "entitled/client.hpp"

using namespace winrt::Windows::Services::Store;
using winrt::Windows::Foundation::IAsyncOperation;

// Call it on the UI thread. A desktop app must first give the context its window, with IInitializeWithWindow.
IAsyncOperation<StorePurchaseResult> buy(StoreContext store, entitled::Client* client, winrt::hstring store_id) {
    // Even a dialog that fails may have taken the money, so this refreshes however the function ends.
    const std::shared_ptr<entitled::Client> refresher(client, [](entitled::Client* it) { it->refresh(); });
    co_return co_await store.RequestPurchaseAsync(store_id);
}

#include <winrt/Windows.Foundation.h>
#include <winrt/Windows.Services.Store.h>

#include "entitled/client.hpp"

using namespace winrt::Windows::Services::Store;
using winrt::Windows::Foundation::IAsyncOperation;

// Call it on the UI thread. A desktop app must first give the context its window, with IInitializeWithWindow.
IAsyncOperation<StorePurchaseResult> buy(StoreContext store, entitled::Client* client, winrt::hstring store_id) {
    const StorePurchaseResult result = co_await store.RequestPurchaseAsync(store_id);
    // Even a dialog that fails may have taken the money.
    client->refresh();
    co_return result;
}

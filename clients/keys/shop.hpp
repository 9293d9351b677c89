// The Store's dialog and its prices, as the text that the program prints. A failure is a winrt::hresult_error.

#pragma once

#include <shobjidl.h>
#include <winrt/Windows.Foundation.Collections.h>
#include <winrt/Windows.Foundation.h>
#include <winrt/Windows.Services.Store.h>

#include <algorithm>
#include <string>
#include <vector>

namespace shop {

using namespace winrt::Windows::Services::Store;

inline StoreContext context_for(HWND window) {
    const StoreContext store = StoreContext::GetDefault();
    winrt::check_hresult(store.as<IInitializeWithWindow>()->Initialize(window));
    return store;
}

/// Handles this thread's messages until the operation has ended, as the Store's dialog needs.
template <typename Operation>
auto result_of(const Operation& operation) {
    constexpr DWORD look_every_ms = 50;
    while (operation.Status() == winrt::Windows::Foundation::AsyncStatus::Started) {
        MsgWaitForMultipleObjects(0, nullptr, FALSE, look_every_ms, QS_ALLINPUT);
        for (MSG message; PeekMessageW(&message, nullptr, 0, 0, PM_REMOVE);) {
            TranslateMessage(&message);
            DispatchMessageW(&message);
        }
    }
    return operation.GetResults();
}

/// Call it in a single-threaded apartment.
inline std::string buy(HWND window, const winrt::hstring& store_id) {
    const StorePurchaseResult result = result_of(context_for(window).RequestPurchaseAsync(store_id));
    const winrt::hresult error = result.ExtendedError();
    const StorePurchaseStatus status = result.Status();
    if (status == StorePurchaseStatus::Succeeded) {
        return "bought";
    }
    if (status == StorePurchaseStatus::AlreadyPurchased) {
        return "already_owned";
    }
    const bool has_error = error < 0 && error != HRESULT_FROM_WIN32(ERROR_CANCELLED);
    if (status == StorePurchaseStatus::NotPurchased && !has_error) {
        return "cancelled";
    }
    const wchar_t* cause = status == StorePurchaseStatus::NetworkError  ? L"The dialog ended with NetworkError."
                           : status == StorePurchaseStatus::ServerError ? L"The dialog ended with ServerError."
                                                                        : L"The dialog ended with NotPurchased.";
    throw winrt::hresult_error(has_error ? error : winrt::hresult(E_FAIL), cause);
}

/// As in ISO 8601.
inline std::string period(std::uint32_t count, StoreDurationUnit unit) {
    const std::string number = std::to_string(count);
    switch (unit) {
        case StoreDurationUnit::Minute:
            return "PT" + number + "M";
        case StoreDurationUnit::Hour:
            return "PT" + number + "H";
        case StoreDurationUnit::Day:
            return "P" + number + "D";
        case StoreDurationUnit::Week:
            return "P" + number + "W";
        case StoreDurationUnit::Month:
            return "P" + number + "M";
        default:
            return "P" + number + "Y";
    }
}

/// Tabs and line ends separate the fields, so none may be in one.
inline std::string field(const winrt::hstring& wide) {
    std::string text = winrt::to_string(wide);
    std::replace_if(
        text.begin(), text.end(), [](unsigned char letter) { return letter < ' '; }, ' ');
    return text;
}

/// The Store ID, the title, the price, the period and the trial.
inline std::string line_for(const StoreProduct& product) {
    std::string price = field(product.Price().FormattedPrice());
    std::string billing;
    std::string trial;
    // The first SKU is the one that this player would get. It has a trial only if they have not had theirs.
    for (const StoreSku& sku : product.Skus()) {
        if (!sku.IsSubscription()) {
            continue;
        }
        const StoreSubscriptionInfo terms = sku.SubscriptionInfo();
        billing = period(terms.BillingPeriod(), terms.BillingPeriodUnit());
        trial = terms.HasTrialPeriod() ? period(terms.TrialPeriod(), terms.TrialPeriodUnit()) : "";
        // With a trial, the product's own price is that of the trial: nothing.
        const std::string recurring = field(sku.Price().FormattedRecurrencePrice());
        price = recurring.empty() ? price : recurring;
        break;
    }
    return field(product.StoreId()) + '\t' + field(product.Title()) + '\t' + price + '\t' + billing + '\t' + trial;
}

inline std::string offers(HWND window, std::vector<winrt::hstring> store_ids) {
    // A subscription is a Durable here.
    std::vector<winrt::hstring> kinds{L"Durable", L"Consumable", L"UnmanagedConsumable", L"Application", L"Game"};
    const auto found = result_of(context_for(window).GetStoreProductsAsync(std::move(kinds), std::move(store_ids)));
    winrt::check_hresult(found.ExtendedError());
    std::string lines;
    for (const auto& entry : found.Products()) {
        lines += line_for(entry.Value()) + '\n';
    }
    return lines;
}

}  // namespace shop

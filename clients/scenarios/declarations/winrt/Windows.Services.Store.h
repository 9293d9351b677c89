#pragma once

#include "Windows.Foundation.h"

namespace winrt::Windows::Services::Store {

struct StoreContext {
    static StoreContext GetDefault();

    template <typename Interface>
    Interface* as() const;

    Foundation::IAsyncOperation<hstring> GetCustomerPurchaseIdAsync(const hstring& ticket,
                                                                    const hstring& user_id) const;
    Foundation::IAsyncOperation<hstring> GetCustomerCollectionsIdAsync(const hstring& ticket,
                                                                       const hstring& user_id) const;
};

}  // namespace winrt::Windows::Services::Store

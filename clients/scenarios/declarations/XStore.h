// The least of the GDK that its key source needs to compile. Nothing here runs.

#pragma once

#include <cstddef>

#define CALLBACK
#define FAILED(result) ((result) < 0)
#define SUCCEEDED(result) ((result) >= 0)

using HRESULT = int;
using XStoreContextHandle = struct XStoreContext*;

struct XAsyncBlock {
    void* queue;
    void* context;
    void (*callback)(XAsyncBlock*);
};

HRESULT XStoreGetUserPurchaseIdAsync(XStoreContextHandle, const char* ticket, const char* user_id,
                                     XAsyncBlock*) noexcept;
HRESULT XStoreGetUserPurchaseIdResultSize(XAsyncBlock*, size_t* size) noexcept;
HRESULT XStoreGetUserPurchaseIdResult(XAsyncBlock*, size_t size, char* result) noexcept;
HRESULT XStoreGetUserCollectionsIdAsync(XStoreContextHandle, const char* ticket, const char* user_id,
                                        XAsyncBlock*) noexcept;
HRESULT XStoreGetUserCollectionsIdResultSize(XAsyncBlock*, size_t* size) noexcept;
HRESULT XStoreGetUserCollectionsIdResult(XAsyncBlock*, size_t size, char* result) noexcept;

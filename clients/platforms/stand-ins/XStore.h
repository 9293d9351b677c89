// As much of the GDK as its key source uses. gdk.cpp has the other side. Like the real one, it needs windows.h first.

#pragma once

#include <cstddef>

#ifndef _WIN32
#define CALLBACK
#define FAILED(result) ((result) < 0)
#define SUCCEEDED(result) ((result) >= 0)
using HRESULT = int;
#endif

using XStoreContextHandle = struct XStoreContext*;
using XTaskQueueHandle = struct XTaskQueueObject*;
using XUserHandle = struct XUser*;

struct XAsyncBlock {
    XTaskQueueHandle queue;
    void* context;
    void (*callback)(XAsyncBlock*);
};

HRESULT XStoreCreateContext(XUserHandle, XStoreContextHandle* made) noexcept;
void XStoreCloseContextHandle(XStoreContextHandle) noexcept;
HRESULT XStoreGetUserPurchaseIdAsync(XStoreContextHandle, const char* ticket, const char* user_id,
                                     XAsyncBlock*) noexcept;
HRESULT XStoreGetUserPurchaseIdResultSize(XAsyncBlock*, size_t* size) noexcept;
HRESULT XStoreGetUserPurchaseIdResult(XAsyncBlock*, size_t size, char* result) noexcept;
HRESULT XStoreGetUserCollectionsIdAsync(XStoreContextHandle, const char* ticket, const char* user_id,
                                        XAsyncBlock*) noexcept;
HRESULT XStoreGetUserCollectionsIdResultSize(XAsyncBlock*, size_t* size) noexcept;
HRESULT XStoreGetUserCollectionsIdResult(XAsyncBlock*, size_t size, char* result) noexcept;

// The least of the Windows SDK that the WinRT key source needs to compile. Nothing here runs.

#pragma once

using HWND = struct Window*;

struct IInitializeWithWindow {
    int Initialize(HWND window);
};

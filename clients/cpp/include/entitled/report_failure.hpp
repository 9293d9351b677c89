#pragma once

#include <cstdint>
#include <string>

namespace entitled {

/// How your key source, store, transport or token function says why it fails, with or without exceptions.
///
/// Call it just before that function returns, or just before you call `done("")`, and on the same thread.
void report_failure(const std::string& cause, std::int32_t hresult = 0);

}  // namespace entitled

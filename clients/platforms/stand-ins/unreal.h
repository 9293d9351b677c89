// The macros with plain names that every file of an Unreal module has. Any use of one is an error here.

#pragma once

#define check(expression) static_assert(false, "check is a macro");
#define checkf(expression, ...) static_assert(false, "checkf is a macro");
#define ensure(expression) static_assert(false, "ensure is a macro");
#define verify(expression) static_assert(false, "verify is a macro");
#define TEXT(text) static_assert(false, "TEXT is a macro");
#define PI static_assert(false, "PI is a macro");

// Wine 8 lacks bcryptprimitives.dll, from which Rust takes its random numbers. Windows 10 has it.
#include <windows.h>

#include <ntsecapi.h>

__declspec(dllexport) BOOL WINAPI ProcessPrng(PBYTE bytes, SIZE_T count) { return RtlGenRandom(bytes, (ULONG)count); }

"""Runs a program for which some system calls always fail: refusing.py EXDEV rename,renameat PROGRAM [ARGUMENT...]"""

import ctypes
import errno
import os
import sys

ALLOW, FAIL_WITH = 0x7FFF0000, 0x00050000

if __name__ == "__main__":
    error, calls, *command = sys.argv[1:]
    seccomp = ctypes.CDLL("libseccomp.so.2")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(seccomp.seccomp_init(ALLOW))
    for call in calls.split(","):
        number = seccomp.seccomp_syscall_resolve_name(call.encode())
        seccomp.seccomp_rule_add(rules, FAIL_WITH | getattr(errno, error), number, 0)
    if seccomp.seccomp_load(rules) != 0:
        sys.exit("this kernel cannot refuse system calls")
    os.execvp(command[0], command)

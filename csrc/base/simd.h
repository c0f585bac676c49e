#pragma once

#include <cstdint>  // Defines __GLIBC__.

// Compiles a hot loop once for each instruction set, and picks one when the program loads, so that
// one binary is portable and fast.
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && \
    __GNUC__ >= 12
#define CACUTE_HAS_CLONES 1
#define CACUTE_VECTORIZED \
  __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define CACUTE_HAS_CLONES 0
#define CACUTE_VECTORIZED
#endif

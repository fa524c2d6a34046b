/* What the compiled kernels share. They take plain arrays through ctypes, and matrices are row-major. */
#include <stdint.h>
#include <string.h>

#ifndef KERNEL_CLONES
#define KERNEL_CLONES
#endif
#define EXPORT __attribute__((visibility("default")))
#define INLINE static inline __attribute__((always_inline))

enum { LINE = 8 /* numbers in a cache line */ };

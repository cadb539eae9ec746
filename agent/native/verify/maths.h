// glibc 2.29 gave exp and log new versions. The old ones compute the same, and let the wheel load
// on older systems.
#pragma once
#include <math.h>

#if defined(__x86_64__) && defined(__GLIBC__)
__asm__(".symver exp, exp@GLIBC_2.2.5");
__asm__(".symver log, log@GLIBC_2.2.5");
#endif

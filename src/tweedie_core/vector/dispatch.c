#include "kernels.h"

/* Each kernel has the type of its member of tw_kernels. */
#define KERNELS(X, suffix)                                                                       \
    X(density, suffix) X(sweep, suffix) X(squared_lengths, suffix) X(quadratic_forms, suffix)    \
    X(dot, suffix) X(add_multiple, suffix) X(rotate, suffix) X(outer_products, suffix)           \
    X(standardise, suffix) X(mean_derivatives, suffix)
#define DECLARE(kernel, suffix) __typeof__(*((tw_kernels *)0)->kernel) tw_##kernel##_##suffix;
#define MEMBER(kernel, suffix) .kernel = tw_##kernel##_##suffix,
#define KERNEL_SET(suffix)                                                                       \
    KERNELS(DECLARE, suffix)                                                                     \
    static const tw_kernels suffix = {.name = #suffix, KERNELS(MEMBER, suffix)};

KERNEL_SET(portable)
#ifdef TW_X86_VARIANTS
KERNEL_SET(avx2)
KERNEL_SET(avx512)
#endif

const tw_kernels *tw_kernel_set(int level)
{
#ifdef TW_X86_VARIANTS
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (level == 1 && has_avx2)
        return &avx2;
    if (level == 2 && has_avx2 && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
        __builtin_cpu_supports("avx512bw"))
        return &avx512;
#endif
    return level == 0 ? &portable : NULL;
}

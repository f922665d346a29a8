#include "kernels.h"

#define KERNEL_SET(suffix)                                                                       \
    ptrdiff_t tw_density_##suffix(const tw_density_job *);                                       \
    int tw_sweep_##suffix(const tw_design *, const tw_loss *, ptrdiff_t, ptrdiff_t,              \
                          const tw_sums *);                                                      \
    int tw_squared_lengths_##suffix(const tw_design *, const double *, ptrdiff_t, ptrdiff_t,     \
                                    ptrdiff_t, double *);                                        \
    void tw_outer_products_##suffix(const double *, int, ptrdiff_t, ptrdiff_t, double *);        \
    void tw_standardise_##suffix(ptrdiff_t, const double *, const double *, double, double *,    \
                                 double *);                                                      \
    static const tw_kernels suffix = {#suffix, tw_density_##suffix, tw_sweep_##suffix,           \
                                      tw_squared_lengths_##suffix, tw_outer_products_##suffix,   \
                                      tw_standardise_##suffix};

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

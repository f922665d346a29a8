/* The vector type of the instruction set being compiled for, and sums of products over it. */
#ifndef TW_LANES_H
#define TW_LANES_H

#include "../distribution/elementary.h"
#include "kernels.h"

#if defined(__AVX512F__)
#define LANES 8
#define TILE_RIGHT 4
#elif defined(__AVX2__)
#define LANES 4
#define TILE_RIGHT 2
#else
#define LANES 2
#define TILE_RIGHT 2
#endif
#define TILE_LEFT 4

#define BLOCK TW_BLOCK
#define ALIGNED __attribute__((aligned(64)))
#define EACH(i, count) _Pragma("omp simd") for (int i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define AT(pointer) (*(lanes *)(pointer))

TW_INLINE double add_lanes(lanes value)
{
    double part[LANES];
    AT(part) = value;
#pragma GCC unroll 4
    for (int half = LANES / 2; half > 0; half /= 2)
        for (int k = 0; k < half; k++)
            part[k] += part[k + half];
    return part[0];
}

/* Alternate runs of `run` lanes from two vectors, starting at lane `first` of each. */
TW_INLINE lanes interleave(lanes one, lanes other, int run, int first)
{
#define LANE(k) (k & run ? other[k - run + first] : one[k + first])
#if LANES == 8
    return (lanes){LANE(0), LANE(1), LANE(2), LANE(3), LANE(4), LANE(5), LANE(6), LANE(7)};
#elif LANES == 4
    return (lanes){LANE(0), LANE(1), LANE(2), LANE(3)};
#else
    return (lanes){LANE(0), LANE(1)};
#endif
#undef LANE
}

TW_INLINE void swap_runs(lanes *square, int run)
{
    UNROLLED(i, LANES) {
        if (run < LANES && !(i & run)) {
            lanes one = square[i], other = square[i + run];
            square[i] = interleave(one, other, run, 0);
            square[i + run] = interleave(one, other, run, run);
        }
    }
}

/* Transpose LANES vectors in their registers. */
TW_INLINE void transpose(lanes *square)
{
    swap_runs(square, 1);
    swap_runs(square, 2);
    swap_runs(square, 4);
}

/* Copy a block of a strided array, unless it can be read in place. The copy is padded to
 * `padded` rows with `filler`. */
TW_INLINE const double *load_block(tw_strided array, ptrdiff_t start, int rows, int padded,
                                   double filler, double *buffer)
{
    const double *data = array.data + start * array.stride;
    if (array.stride == 1 && rows == padded)
        return data;
    if (array.stride == 0)
        EACH(i, rows) buffer[i] = data[0];
    else
        for (int i = 0; i < rows; i++)
            buffer[i] = data[i * array.stride];
    for (int i = rows; i < padded; i++)
        buffer[i] = filler;
    return buffer;
}

/* out[i * stride + j] += left[i] . right[j], for j <= i + reach. `rows` is a multiple of 8. */
static inline void add_products(const double *const *left, ptrdiff_t lefts,
                                const double *const *right, ptrdiff_t rights, ptrdiff_t reach,
                                int rows, double *out, ptrdiff_t stride)
{
    for (ptrdiff_t i = 0; i < lefts; i += TILE_LEFT) {
        for (ptrdiff_t j = 0; j < rights && j < i + TILE_LEFT + reach; j += TILE_RIGHT) {
            const double *l[TILE_LEFT], *r[TILE_RIGHT];
            for (int a = 0; a < TILE_LEFT; a++)
                l[a] = left[i + a < lefts ? i + a : i];
            for (int b = 0; b < TILE_RIGHT; b++)
                r[b] = right[j + b < rights ? j + b : j];
            lanes sum[TILE_LEFT][TILE_RIGHT] = {0};
            for (int row = 0; row < rows; row += LANES)
#pragma GCC unroll 4
                for (int a = 0; a < TILE_LEFT; a++)
#pragma GCC unroll 4
                    for (int b = 0; b < TILE_RIGHT; b++)
                        sum[a][b] += AT(l[a] + row) * AT(r[b] + row);
#pragma GCC unroll 4
            for (int a = 0; a < TILE_LEFT; a++)
#pragma GCC unroll 4
                for (int b = 0; b < TILE_RIGHT; b++)
                    if (i + a < lefts && j + b < rights && j + b <= i + a + reach)
                        out[(i + a) * stride + j + b] += add_lanes(sum[a][b]);
        }
    }
}

#endif

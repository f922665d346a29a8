/* A block of rows in the pass: its working arrays, its codes and its linear predictor. */
#ifndef TW_BLOCK_H
#define TW_BLOCK_H

#include "lanes.h"
#include "plan.h"

#define STRIP 16 /* a block is padded to a multiple of this */
#define MOST_STREAMS 16

typedef double quartet __attribute__((vector_size(32), aligned(8), may_alias));

typedef struct {
    const tw_design *design;
    const tw_loss *loss;
    const tw_sums *sums;
    tw_plan plan;
    int streams;
    const double *stream[MOST_STREAMS]; /* arrays worth prefetching */

    ptrdiff_t start;
    int rows, padded; /* the padding has zero weights, and codes from the block before */
    uint32_t (*term_code)[BLOCK], (*group_code)[BLOCK];
    uintptr_t (*address)[BLOCK]; /* per group, of each row's cell in a panel */
    const double **term_values; /* NULL for a plain factor */
    const double **column;  /* the numeric columns */
    const double **summand; /* what the plan sums per cell, then zeros to fill a panel */
    double (*values_buffer)[BLOCK], (*column_buffer)[BLOCK], (*product)[BLOCK];
    double *weight_sums; /* gradient, tilt and curvature, times the constant and each numeric */

    double eta[BLOCK] ALIGNED, gradient[BLOCK], tilt[BLOCK], curvature[BLOCK];
    double zeros[BLOCK], buffer[3][BLOCK];
} pass;

TW_INLINE const double *row_values(const pass *at, const double *array, double *buffer)
{
    return load_block((tw_strided){array, 1}, at->start, at->rows, at->padded, 0, buffer);
}

#define READ_CODES(type)                                                                         \
    EACH(i, rows) {                                                                              \
        uint32_t code = ((const type *)term->codes)[start + i];                                  \
        code = code < last ? code : last;                                                        \
        own[i] = code;                                                                           \
        joint[i] = joint[i] * radix + code;                                                      \
    }

static void load_rows(pass *at)
{
    const tw_design *design = at->design;
    ptrdiff_t start = at->start;
    int rows = at->rows;
    for (ptrdiff_t g = 0; g < at->plan.groups; g++) {
        const tw_group *group = &at->plan.group[g];
        for (int m = 0; m < group->members; m++) {
            const tw_term *term = &design->term[group->member[m]];
            uint32_t *restrict own = at->term_code[group->member[m]];
            uint32_t *restrict joint = at->group_code[g];
            for (int byte = 0; byte < BLOCK * term->width; byte += 64)
                __builtin_prefetch((const char *)term->codes + (start + BLOCK) * term->width + byte);
            uint32_t last = (uint32_t)term->levels - 1, radix = m ? last + 1 : 0;
            if (term->width == 1)
                READ_CODES(uint8_t)
            else if (term->width == 2)
                READ_CODES(uint16_t)
            else
                READ_CODES(uint32_t)
            if (term->values)
                at->term_values[group->member[m]] =
                    row_values(at, term->values, at->values_buffer[g - at->plan.plain_groups]);
        }
    }
    for (ptrdiff_t j = 0; j < design->numerics; j++)
        at->column[j] = load_block(design->numeric[j], start, rows, at->padded, 0, at->column_buffer[j]);
}

static void predict(pass *at)
{
    const tw_design *design = at->design;
    const double *coefficients = at->loss->coefficients, constant = coefficients[0];
    const double *offset = at->loss->offset ? row_values(at, at->loss->offset, at->buffer[0]) : at->zeros;
    double *restrict eta = at->eta;
    int rows = at->rows, padded = at->padded;
    EACH(i, padded) eta[i] = constant + offset[i];

    ptrdiff_t j = 1;
    for (; j + 3 <= design->numerics; j += 4) {
        const double *const *x = at->column + j - 1, *c = coefficients + j;
        const double *x0 = x[0], *x1 = x[1], *x2 = x[2], *x3 = x[3];
        double c0 = c[0], c1 = c[1], c2 = c[2], c3 = c[3];
        EACH(i, padded) eta[i] += (c0 * x0[i] + c1 * x1[i]) + (c2 * x2[i] + c3 * x3[i]);
    }
    for (; j <= design->numerics; j++) {
        const double *x = at->column[j - 1], c = coefficients[j];
        EACH(i, padded) eta[i] += c * x[i];
    }
    for (ptrdiff_t g = 0; g < at->plan.groups; g++) {
        const tw_group *group = &at->plan.group[g];
        const double *effect = group->effect, *values = at->term_values[group->member[0]];
        const uint32_t *code = at->group_code[g];
        if (values) {
            EACH(i, rows) eta[i] += effect[code[i]] * values[i];
        } else {
            /* Plain loads: the gather instructions are slower on many processors. */
            for (int i = 0; i < padded; i += 4)
                *(quartet *)(eta + i) += (quartet){effect[code[i]], effect[code[i + 1]],
                                                   effect[code[i + 2]], effect[code[i + 3]]};
        }
    }
    for (int i = 0; design->sparse_starts && i < rows; i++)
        for (int64_t k = design->sparse_starts[at->start + i];
             k < design->sparse_starts[at->start + i + 1]; k++)
            eta[i] += coefficients[1 + design->numerics + design->sparse_columns[k]] *
                      design->sparse_values[k];
}

#endif

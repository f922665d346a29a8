/* The linear predictor of a block of rows. */
#ifndef TW_PREDICT_H
#define TW_PREDICT_H

#include "block.h"

/* Four rows at a time, whose products are added across their lanes together. */
TW_INLINE void add_wide_effect(const tw_group *group, const group_rows *own, ptrdiff_t pitch,
                               int rows, double *restrict eta)
{
    const double *all_values = own->values, *effects = group->effect;
    const uint32_t *code = own->code;
    for (int i = 0; i < rows; i += 4) {
        quartet sum[4];
        UNROLLED(k, 4) {
            const double *values = all_values + (i + k) * pitch;
            const double *effect = effects + code[i + k] * pitch;
            sum[k] = FOUR(values) * FOUR(effect);
            for (ptrdiff_t j = 4; j < pitch; j += 4)
                sum[k] += FOUR(values + j) * FOUR(effect + j);
        }
#define PAIRS(a, b) ((quartet){a[0], b[0], a[2], b[2]} + (quartet){a[1], b[1], a[3], b[3]})
        quartet one = PAIRS(sum[0], sum[1]), other = PAIRS(sum[2], sum[3]);
#undef PAIRS
        FOUR(eta + i) += (quartet){one[0], one[1], other[0], other[1]} +
                         (quartet){one[2], one[3], other[2], other[3]};
    }
}

static void predict(const block *at, const double *coefficients, const double *offset,
                    double *restrict eta)
{
    const tw_design *design = at->design;
    const ptrdiff_t *position = design->position;
    int rows = at->rows, padded = at->padded;
    double constant = coefficients[0];
    EACH(i, padded) eta[i] = constant + offset[i];

    ptrdiff_t j = 1;
    for (; j + 3 <= design->numerics; j += 4) {
        const double *const *x = at->column + j - 1;
        const double *x0 = x[0], *x1 = x[1], *x2 = x[2], *x3 = x[3];
        double c0 = coefficients[position[j]], c1 = coefficients[position[j + 1]];
        double c2 = coefficients[position[j + 2]], c3 = coefficients[position[j + 3]];
        EACH(i, padded) eta[i] += (c0 * x0[i] + c1 * x1[i]) + (c2 * x2[i] + c3 * x3[i]);
    }
    for (; j <= design->numerics; j++) {
        const double *x = at->column[j - 1], c = coefficients[position[j]];
        EACH(i, padded) eta[i] += c * x[i];
    }
    for (ptrdiff_t g = 0; g < at->plan.groups; g++) {
        const tw_group *group = &at->plan.group[g];
        const double *effect = group->effect, *values = at->group[g].values;
        const uint32_t *code = at->group[g].code;
        if (group->pitch == 4) {
            add_wide_effect(group, &at->group[g], 4, padded, eta);
        } else if (group->pitch == 16) {
            add_wide_effect(group, &at->group[g], 16, padded, eta);
        } else if (group->pitch > 1) {
            add_wide_effect(group, &at->group[g], group->pitch, padded, eta);
        } else if (values) {
            EACH(i, rows) eta[i] += effect[code[i]] * values[i];
        } else {
            /* Plain loads: the gather instructions are slower on many processors. */
            for (int i = 0; i < padded; i += 4)
                FOUR(eta + i) += (quartet){effect[code[i]], effect[code[i + 1]],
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

/* The squared length of x' F for each row x: its variance, where F F' is the covariance.
 *
 * This is the linear predictor with a few of F's columns side by side for its coefficients.
 */
#include "block.h"

#define PARTS 4
#define SIDE (PARTS * LANES)

TW_INLINE void add_multiple(lanes *sum, double size, const double *row)
{
    UNROLLED(k, PARTS) sum[k] += size * AT(row + k * LANES);
}

/* A row of `table` per cell, or for a wide group per entry. */
static void tabulate(const tw_group *group, const double *slice, double *table)
{
    ptrdiff_t together = group->pitch > 1 ? 1 : group->entries;
    for (ptrdiff_t k = 0; k < group->cells * group->entries; table += SIDE) {
        lanes sum[PARTS] = {0};
        for (ptrdiff_t e = 0; e < together; e++, k++)
            add_multiple(sum, group->value[k], slice + group->column[k] * SIDE);
        UNROLLED(j, PARTS) AT(table + j * LANES) = sum[j];
    }
}

static void add_lengths(const block *at, const double *slice, double *const *table, double *out)
{
    const tw_design *design = at->design;
    const tw_plan *plan = &at->plan;
    for (int i = 0; i < at->rows; i++) {
        lanes sum[PARTS] = {0};
        add_multiple(sum, 1, slice);
        for (ptrdiff_t j = 0; j < design->numerics; j++)
            add_multiple(sum, at->column[j][i], slice + design->position[1 + j] * SIDE);
        for (ptrdiff_t g = 0; g < plan->plain_groups; g++)
            add_multiple(sum, 1, table[g] + (ptrdiff_t)at->group[g].code[i] * SIDE);
        for (ptrdiff_t g = plan->plain_groups; g < plan->groups; g++) {
            ptrdiff_t pitch = plan->group[g].pitch, count = pitch > 1 ? plan->group[g].entries : 1;
            const double *rows = table[g] + at->group[g].code[i] * count * SIDE;
            for (ptrdiff_t e = 0; e < count; e++)
                add_multiple(sum, at->group[g].values[i * pitch + e], rows + e * SIDE);
        }
        if (design->sparse_starts)
            for (int64_t k = design->sparse_starts[at->start + i];
                 k < design->sparse_starts[at->start + i + 1]; k++)
                add_multiple(sum, design->sparse_values[k],
                             slice + (1 + design->numerics + design->sparse_columns[k]) * SIDE);
        lanes squares = {0};
        UNROLLED(k, PARTS) squares += sum[k] * sum[k];
        out[i] += add_lanes(squares);
    }
}

int TW_VARIANT(tw_squared_lengths)(const tw_design *design, const double *factor, ptrdiff_t width,
                                   ptrdiff_t start, ptrdiff_t stop, double *out)
{
    block at;
    tw_plan *plan = &at.plan;
    double *slice = NULL, **table = NULL;
    if (!prepare_block(&at, design, NULL, stop - start, &(tw_sums){0})) {
        slice = tw_plan_allocate(plan, design->columns * SIDE, sizeof(double));
        table = tw_plan_allocate(plan, plan->groups, sizeof *table);
    }
    for (ptrdiff_t g = 0; table && g < plan->groups; g++) {
        const tw_group *group = &plan->group[g];
        table[g] = tw_plan_allocate(plan, group->cells * group->pitch * SIDE, sizeof(double));
    }
    for (ptrdiff_t first = 0; !plan->failed && first < width; first += SIDE) {
        for (ptrdiff_t i = 0; i < design->columns; i++)
            for (int j = 0; j < SIDE; j++)
                slice[i * SIDE + j] = first + j < width ? factor[i * width + first + j] : 0;
        for (ptrdiff_t g = 0; g < plan->groups; g++)
            tabulate(&plan->group[g], slice, table[g]);
        for (ptrdiff_t row = start; row < stop; row += BLOCK) {
            load_rows(&at, row, stop);
            add_lengths(&at, slice, table, out + row);
        }
    }
    int status = -plan->failed;
    tw_plan_release(plan);
    return status;
}

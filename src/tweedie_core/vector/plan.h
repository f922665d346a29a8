/* The tables that one pass scatters into, and their way back to the columns of the design.
 *
 * Small factors are merged into groups with one joint code, which cuts the scatter work per row
 * from a table for each factor and pair of factors to one for each group and pair of groups.
 */
#ifndef TW_PLAN_H
#define TW_PLAN_H

#include "kernels.h"

#define TW_MOST_MEMBERS 8
#define TW_PANEL 8 /* sums per cell that are added by one vector instruction */

typedef struct {
    int members;
    ptrdiff_t member[TW_MOST_MEMBERS]; /* terms, from the slowest digit of the joint code */
    ptrdiff_t cells;
    ptrdiff_t *column; /* cells x members: the columns that are non-zero in each cell */
    double *effect;    /* per cell, its part of the linear predictor */
    double *panels;    /* panels x cells x TW_PANEL */
    double *margin;    /* per cell, room for unfolding a cross table */
    double *squares;   /* per cell, for a term with values */
} tw_group;

/* The sums per cell, in order: the gradient, the tilt, then the curvature times the constant and
 * each numeric column. Those that are not wanted are left out. */
typedef struct {
    ptrdiff_t groups, vectors, sums, panels;
    ptrdiff_t plain_groups; /* the first so many groups have no values */
    tw_group *group;
    double **cross; /* per pair of groups g > h, at g (g - 1) / 2 + h; NULL where the pair is
                     * added straight to the matrix */
    void *memory;
    int failed; /* whether any allocation did */
} tw_plan;

/* Returns 0, or -1 if memory ran out. Call tw_plan_release either way. */
int tw_plan_create(tw_plan *plan, const tw_design *design, const tw_loss *loss, ptrdiff_t rows,
                   const tw_sums *sums);
void tw_plan_unfold(const tw_plan *plan, const tw_design *design, const tw_sums *sums);
void tw_plan_release(tw_plan *plan);

/* Zeroed memory on a cache line, which tw_plan_release frees. */
void *tw_plan_allocate(tw_plan *plan, size_t count, size_t size);

/* The entry of the symmetric matrix for two columns, of which at most one is past `dense`. */
static inline double *tw_entry(const tw_design *design, double *matrix, ptrdiff_t i, ptrdiff_t j)
{
    return i > j ? matrix + i * design->dense + j : matrix + j * design->dense + i;
}

#endif

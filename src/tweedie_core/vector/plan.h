/* The tables that one pass scatters into, and their way back to the columns of the design.
 *
 * Terms form groups, and each row falls in one cell of each group.
 *
 * In a coded group the cell fixes the row's values. Factors are such, and so are curves of a
 * variable with few distinct values. Small ones share a group, whose cell is their joint code.
 * That cuts the work per row to one addition for each group and each pair of groups.
 *
 * Any other term with a curve is a wide group. Its cell fixes only which columns are not zero,
 * and each row has a short vector of their values.
 */
#ifndef TW_PLAN_H
#define TW_PLAN_H

#include "kernels.h"

#define TW_MOST_MEMBERS 12
#define TW_PANEL 8 /* sums per cell that are added by one vector instruction */

typedef struct {
    int members, digits;
    const tw_term *member[TW_MOST_MEMBERS];
    ptrdiff_t offset[TW_MOST_MEMBERS]; /* of each member's entries */
    ptrdiff_t digit[TW_MOST_MEMBERS];  /* of a coded group's cell, from the slowest */
    ptrdiff_t cells, entries;
    ptrdiff_t pitch; /* a wide group's entries, padded to a multiple of 4; 1 for a coded group */

    /* Cells x entries: the columns that are not zero, and their values. In a wide group those
     * multiply the row's own. */
    ptrdiff_t *column;
    double *value;

    double *effect;  /* cells x pitch: its part of the linear predictor */
    double *sums;    /* laid out as tw_sum says */
    double *squares; /* per cell if it has values; cells x entries x pitch if wide; or NULL */
    ptrdiff_t margin; /* a group whose cross table with this one gives its curvature, or -1 */
    int is_cubic;     /* whether it is wide, and one spline whose four columns lie side by side */
} tw_group;

/* The sums per cell, in order: the gradient, the tilt, then the curvature times the constant and
 * each numeric column. Those that are not wanted are left out. */
typedef struct {
    ptrdiff_t vectors, sums;
    ptrdiff_t panels; /* 0 where coded groups take their few sums one at a time */
    ptrdiff_t groups;
    ptrdiff_t plain_groups, coded_groups; /* the first so many have no values; are not wide */
    tw_group *group;
    ptrdiff_t digits;
    const tw_codes **digit; /* each array of codes, once */
    /* Per pair of groups g > h, at tw_pair(g, h). It has a row for each cell of h, or if that is
     * wide for each of its entries, of cells x pitch of g. NULL where the pair is added straight
     * to the matrix. */
    double **cross;
    double *folded; /* room for unfolding one of those */
    double *cubic;  /* the table that all pairs of cubic groups share */
    int tile;       /* how many blocks of rows are added to the cross tables together */
    void *memory;
    int failed; /* whether any allocation did */
} tw_plan;

/* Returns 0, or -1 if memory ran out. Call tw_plan_release either way. */
int tw_plan_create(tw_plan *plan, const tw_design *design, const double *coefficients,
                   ptrdiff_t rows, const tw_sums *sums);
void tw_plan_release(tw_plan *plan);

/* Zeroed memory on a cache line, which tw_plan_release frees. */
void *tw_plan_allocate(tw_plan *plan, size_t count, size_t size);

/* The place of some codes among the plan's digits, or their number if they are not there. */
ptrdiff_t tw_plan_digit(const tw_plan *plan, const tw_codes *codes);

static inline ptrdiff_t tw_pair(ptrdiff_t g, ptrdiff_t h)
{
    return g > h ? g * (g - 1) / 2 + h : h * (h - 1) / 2 + g;
}

/* How many values the first of a curve's columns can take. */
static inline ptrdiff_t tw_windows(const tw_curve *curve)
{
    return curve->columns - curve->width + 1;
}

/* Sum number s of a cell: one value, or a wide group's `pitch`. */
static inline double *tw_sum(const tw_plan *plan, const tw_group *group, ptrdiff_t s, ptrdiff_t cell)
{
    if (group->pitch > 1 || !plan->panels)
        return group->sums + (s * group->cells + cell) * group->pitch;
    return group->sums + (s / TW_PANEL * group->cells + cell) * TW_PANEL + s % TW_PANEL;
}

/* The entry of the symmetric matrix for two columns. */
static inline double *tw_entry(const tw_design *design, const tw_sums *sums, ptrdiff_t i, ptrdiff_t j)
{
    ptrdiff_t late = i > j ? i : j, early = i > j ? j : i;
    if (early < design->dense)
        return sums->matrix + late * design->dense + early;
    return i == j ? sums->diagonal + (i - design->dense) : sums->discard;
}

#endif

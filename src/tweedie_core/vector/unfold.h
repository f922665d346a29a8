/* From the tables of a pass to the columns of the design. */
#ifndef TW_UNFOLD_H
#define TW_UNFOLD_H

#include <string.h>

#include "plan.h"

/* Add up a cross table with a plain group over that group's cells. */
static void fill_margin(const tw_plan *plan, ptrdiff_t g)
{
    const tw_group *group = &plan->group[g], *other = &plan->group[group->margin];
    const double *restrict cross = plan->cross[tw_pair(g, group->margin)];
    double *restrict sum = tw_sum(plan, group, plan->vectors, 0);
    ptrdiff_t length = group->cells * group->pitch;
    if (group->margin < g) {
        for (ptrdiff_t i = 0; i < other->cells; i++)
            for (ptrdiff_t j = 0; j < length; j++)
                sum[j] += cross[i * length + j];
    } else {
        for (ptrdiff_t i = 0; i < group->cells; i++)
            for (ptrdiff_t j = 0; j < other->cells; j++)
                sum[i] += cross[i * other->cells + j];
    }
}

static void unfold_group(const tw_plan *plan, const tw_group *group, const tw_design *design,
                         const tw_sums *sums)
{
    ptrdiff_t wide = group->pitch > 1, entries = group->entries;
    for (ptrdiff_t cell = 0; cell < group->cells; cell++) {
        const ptrdiff_t *column = group->column + cell * entries;
        const double *value = group->value + cell * entries;
        for (ptrdiff_t s = 0; s < plan->sums; s++) {
            const double *sum = tw_sum(plan, group, s, cell);
            double *vector = s == 0 && sums->gradient ? sums->gradient : sums->tilt;
            for (ptrdiff_t e = 0; e < entries; e++) {
                if (s < plan->vectors)
                    vector[column[e]] += value[e] * sum[wide * e];
                else
                    *tw_entry(design, sums, column[e], design->position[s - plan->vectors]) +=
                        value[e] * sum[wide * e];
            }
        }
        if (!sums->matrix || (wide && !group->squares))
            continue;
        const double *square = group->squares
                                   ? group->squares + cell * (wide ? entries * group->pitch : 1)
                                   : tw_sum(plan, group, plan->vectors, cell);
        for (ptrdiff_t e = 0; e < entries && (wide || *square != 0); e++)
            for (ptrdiff_t k = 0; k <= e; k++)
                *tw_entry(design, sums, column[e], column[k]) +=
                    value[e] * value[k] * square[wide * (e * group->pitch + k)];
    }
}

static int is_empty(const double *sums, ptrdiff_t size)
{
    int found = 0;
    for (ptrdiff_t j = 0; j < size; j++)
        found |= sums[j] != 0;
    return !found;
}

/* First fold the table's rows into the columns of a member of `down`, which vectorises, and only
 * then hand the few rows that are left to the entries of `across`. */
static void unfold_cross(const tw_plan *plan, const double *cross, const tw_group *down,
                         const tw_group *across, const tw_design *design, const tw_sums *sums)
{
    ptrdiff_t length = across->cells * across->pitch, wide = across->pitch > 1;
    for (int m = 0; m < down->members; m++) {
        const tw_term *term = down->member[m];
        memset(plan->folded, 0, term->columns * length * sizeof(double));
        for (ptrdiff_t cell = 0; cell < down->cells; cell++) {
            if (down->pitch == 1 && term->entries > 1 && is_empty(cross + cell * length, length))
                continue;
            for (ptrdiff_t e = 0; e < term->entries; e++) {
                ptrdiff_t entry = cell * down->entries + down->offset[m] + e;
                const double *restrict row = cross + (down->pitch > 1 ? entry : cell) * length;
                double *restrict sum = plan->folded + (down->column[entry] - term->first) * length;
                double value = down->value[entry];
                for (ptrdiff_t j = 0; j < length; j++)
                    sum[j] += value * row[j];
            }
        }
        for (ptrdiff_t column = 0; column < term->columns; column++) {
            const double *sum = plan->folded + column * length;
            for (ptrdiff_t cell = 0, k = 0; cell < across->cells; cell++, sum += across->pitch)
                for (ptrdiff_t e = 0; e < across->entries; e++, k++)
                    *tw_entry(design, sums, term->first + column, across->column[k]) +=
                        across->value[k] * sum[wide * e];
        }
    }
}

static void unfold(const tw_plan *plan, const tw_design *design, const tw_sums *sums)
{
    for (ptrdiff_t g = 0; plan->sums && g < plan->groups; g++) {
        if (plan->group[g].margin >= 0)
            fill_margin(plan, g);
        unfold_group(plan, &plan->group[g], design, sums);
        for (ptrdiff_t h = 0; sums->matrix && h < g; h++)
            if (plan->cross[tw_pair(g, h)])
                unfold_cross(plan, plan->cross[tw_pair(g, h)], &plan->group[h], &plan->group[g],
                             design, sums);
    }
}

#endif

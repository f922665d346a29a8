/* Add a tile of blocks to the cross table of each pair of groups.
 *
 * With many terms those tables far exceed the cache. So the pairs are the outer loop: one table
 * stays in the cache while the codes of all the tile's rows stream past it.
 */
#ifndef TW_CROSSES_H
#define TW_CROSSES_H

#include "scatter.h"

#if LANES == 8
#include <immintrin.h>
#endif

/* `late` has the later columns, or is `early` itself. */
static void add_direct(const pass *at, const block *rows, member late, member early,
                       const double *weight)
{
    const tw_design *design = rows->design;
    const uint32_t *level = rows->level[late.term - design->term];
    double *matrix = at->sums->matrix + late.term->first * design->dense;
    if (early.term->first >= design->dense && late.term != early.term)
        return;
    if (!late.term->curves && !early.term->curves) {
        scatter(matrix + early.term->first, level, design->dense,
                rows->level[early.term - design->term], weight, rows->padded);
    } else if (!late.term->curves && !early.term->factor.data && early.term->curves == 1 &&
               early.term->entries == 4) { /* a cubic spline's columns lie side by side */
        for (int i = 0; i < rows->rows; i++) {
            ptrdiff_t entry = first_entry(early, i);
            quartet values = weight[i] * FOUR(early.group->value + entry);
            if (early.group->pitch > 1)
                values *= FOUR(early.rows->values + 4 * i);
            FOUR(matrix + level[i] * design->dense + early.group->column[entry]) += values;
        }
    } else {
        for (int i = 0; i < rows->rows; i++) {
            ptrdiff_t one = first_entry(late, i), other = first_entry(early, i);
            for (ptrdiff_t e = 0; e < late.term->entries; e++) {
                double half = weight[i] * entry_value(late, i, one, e);
                for (ptrdiff_t k = 0; k < (late.term == early.term ? e + 1 : early.term->entries); k++)
                    *tw_entry(design, at->sums, late.group->column[one + e],
                              early.group->column[other + k]) += half * entry_value(early, i, other, k);
            }
        }
    }
}

static void add_groups_direct(const pass *at, const block *rows, ptrdiff_t g, ptrdiff_t h,
                              const double *weight)
{
    const tw_group *one = &rows->plan.group[g], *other = &rows->plan.group[h];
    for (int m = 0; m < one->members; m++) {
        for (int k = 0; k < other->members; k++) {
            member a = {one->member[m], one, &rows->group[g], one->offset[m]};
            member b = {other->member[k], other, &rows->group[h], other->offset[k]};
            add_direct(at, rows, a.term > b.term ? a : b, a.term > b.term ? b : a, weight);
        }
    }
}

/* The lower triangle of each row's outer product, and whatever shares a vector with it. */
TW_INLINE void add_squares(double *restrict table, const uint32_t *code, const double *values,
                           const double *weighted, ptrdiff_t entries, ptrdiff_t pitch, int rows)
{
    for (int i = 0; i < rows; i++, values += pitch, weighted += pitch) {
        double *square = table + code[i] * entries * pitch;
        /* Each vector of `weighted` is read once, and stays in its register. */
        ptrdiff_t j = 0;
        for (; LANES == 8 && j + 8 <= pitch; j += 8) {
            lanes part = AT(weighted + j);
#pragma GCC unroll 16
            for (ptrdiff_t e = j; e < entries; e++)
                AT(square + e * pitch + j) += values[e] * part;
        }
        for (; j < pitch; j += 4) {
            quartet part = FOUR(weighted + j);
#pragma GCC unroll 16
            for (ptrdiff_t e = j; e < entries; e++)
                FOUR(square + e * pitch + j) += values[e] * part;
        }
    }
}

TW_INLINE void weigh(const double *values, const double *weight, double *restrict out, ptrdiff_t pitch,
                     int rows)
{
    for (int i = 0; i < rows; i++) {
        double size = weight[i];
        for (ptrdiff_t j = 0; j < pitch; j += 4)
            FOUR(out + i * pitch + j) = size * FOUR(values + i * pitch + j);
    }
}

/* Weigh a group's values by the curvature, and add its products with itself. */
static void add_own(const pass *at, tiled *own, ptrdiff_t g)
{
    const block *rows = &own->rows;
    const tw_group *group = &rows->plan.group[g];
    const uint32_t *code = rows->group[g].code;
    const double *values = rows->group[g].values;
    ptrdiff_t pitch = group->pitch;
    int count = rows->padded;
    if (pitch == 1) {
        double buffer[BLOCK] ALIGNED;
        own->weighted = times_values(rows, g, own->curvature, own->buffer);
        if (group->squares)
            scatter(group->squares, code, 0, code, times_values(rows, g, own->weighted, buffer), count);
        return;
    }
    own->weighted = own->buffer;
    if (pitch == 4)
        weigh(values, own->curvature, own->buffer, 4, count);
    else if (pitch == 16)
        weigh(values, own->curvature, own->buffer, 16, count);
    else
        weigh(values, own->curvature, own->buffer, pitch, count);

    if (!group->squares)
        add_groups_direct(at, rows, g, g, own->curvature);
    else if (group->entries == 4)
        add_squares(group->squares, code, values, own->buffer, 4, 4, count);
    else if (group->entries == 16)
        add_squares(group->squares, code, values, own->buffer, 16, 16, count);
    else
        add_squares(group->squares, code, values, own->buffer, group->entries, pitch, count);
}

static void add_pair(const pass *at, const tiled *own, ptrdiff_t g, ptrdiff_t h)
{
    const block *rows = &own->rows;
    const tw_group *group = &rows->plan.group[g], *other = &rows->plan.group[h];
    const group_rows *theirs = &rows->group[h];
    const uint32_t *code = rows->group[g].code;
    double *cross = rows->plan.cross[tw_pair(g, h)], buffer[BLOCK] ALIGNED;
    if (!cross) {
        const double *weight = group->pitch > 1 ? own->curvature : own->weighted;
        add_groups_direct(at, rows, g, h, other->pitch > 1 ? weight : times_values(rows, h, weight, buffer));
    } else if (group->pitch == 1) {
        scatter(cross, theirs->code, group->cells, code, times_values(rows, h, own->weighted, buffer),
                rows->padded);
    } else {
        ptrdiff_t length = group->cells * group->pitch, entries = other->pitch > 1 ? other->entries : 1;
        for (ptrdiff_t e = 0; e < entries; e++)
            scatter_wide(cross + e * length, theirs->code, entries * length, code,
                         theirs->values ? theirs->values + e : NULL, other->pitch, own->weighted,
                         group->pitch, rows->padded);
    }
}

/* square[4 e + k] += down[e] * across[k] */
TW_INLINE void add_outer_product(double *square, const double *down, const double *across)
{
#if LANES == 8
    lanes twice = (lanes)_mm512_broadcast_f64x4(_mm256_loadu_pd(across));
    __m512d own = _mm512_castpd256_pd512(_mm256_loadu_pd(down));
    AT(square) += twice * (lanes)_mm512_permutexvar_pd(_mm512_set_epi64(1, 1, 1, 1, 0, 0, 0, 0), own);
    AT(square + 8) += twice * (lanes)_mm512_permutexvar_pd(_mm512_set_epi64(3, 3, 3, 3, 2, 2, 2, 2), own);
#else
    quartet four = FOUR(across);
    UNROLLED(e, 4) FOUR(square + 4 * e) += down[e] * four;
#endif
}

/* Two cubic splines sum a 4 by 4 square for each pair of windows. It is so quickly added to the
 * matrix that all such pairs share one table. */
static void add_cubic_pair(const pass *at, ptrdiff_t g, ptrdiff_t h)
{
    const tw_plan *plan = &at->rows.plan;
    ptrdiff_t late = plan->group[g].member[0]->first > plan->group[h].member[0]->first ? g : h;
    const tw_group *down = &plan->group[late], *across = &plan->group[g + h - late];
    uint32_t stride = across->cells;
    for (const tiled *own = at->tile; own < at->tile + at->filled; own++) {
        const group_rows *rows = own->rows.group;
        const uint32_t *major = rows[late].code, *minor = rows[g + h - late].code;
        const double *one = late == g ? own->weighted : rows[h].values;
        const double *other = late == g ? rows[h].values : own->weighted;
        uintptr_t cell[BLOCK] ALIGNED, table = (uintptr_t)plan->cubic;
        int count = own->rows.padded;
        EACH(i, count) cell[i] = table + (major[i] * stride + minor[i]) * (16 * sizeof(double));
        for (int i = 0; i < count; i += 4)
            UNROLLED(k, 4) add_outer_product((double *)cell[i + k], one + 4 * (i + k), other + 4 * (i + k));
    }
    ptrdiff_t dense = at->rows.design->dense;
    double *matrix = at->sums->matrix + down->member[0]->first * dense + across->member[0]->first;
    double *square = plan->cubic;
    for (ptrdiff_t i = 0; i < down->cells; i++) {
        for (ptrdiff_t j = 0; j < across->cells; j++, square += 16) {
            UNROLLED(e, 4) {
                FOUR(matrix + (i + e) * dense + j) += FOUR(square + 4 * e);
                FOUR(square + 4 * e) = (quartet){0};
            }
        }
    }
}

static void add_crosses(pass *at)
{
    const tw_plan *plan = &at->rows.plan;
    for (ptrdiff_t g = 0; g < plan->groups; g++) {
        for (int k = 0; k < at->filled; k++)
            add_own(at, &at->tile[k], g);
        for (ptrdiff_t h = 0; h < g && !at->sums->apart; h++) {
            if (plan->group[g].is_cubic && plan->group[h].is_cubic)
                add_cubic_pair(at, g, h);
            else
                for (int k = 0; k < at->filled; k++)
                    add_pair(at, &at->tile[k], g, h);
        }
    }
    at->filled = 0;
}

#endif

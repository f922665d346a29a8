#include "plan.h"

#include <stdlib.h>
#include <string.h>

/* A cross table larger than this leaves the cache, and is no quicker than the matrix itself. */
#define LARGEST_CROSS 100000

void *tw_plan_allocate(tw_plan *plan, size_t count, size_t size)
{
    char *memory = calloc(count * size + 128, 1);
    plan->failed |= !memory;
    if (!memory)
        return NULL;
    *(void **)memory = plan->memory;
    plan->memory = memory;
    return memory + 64 + (64 - (uintptr_t)memory % 64) % 64;
}

void tw_plan_release(tw_plan *plan)
{
    while (plan->memory) {
        void *next = *(void **)plan->memory;
        free(plan->memory);
        plan->memory = next;
    }
}

/* First fit, from the last term, which is the largest. */
static void merge_factors(tw_plan *plan, const tw_design *design, ptrdiff_t rows)
{
    /* Unfolding costs a few steps per cell of a cross table, so those must be few beside rows. */
    ptrdiff_t most_cells = 1;
    while (most_cells < 100 && 8 * most_cells * most_cells < rows)
        most_cells++;

    for (ptrdiff_t t = design->terms - 1; t >= 0; t--) {
        const tw_term *term = &design->term[t];
        tw_group *group = plan->group, *end = plan->group + plan->groups;
        if (term->values)
            continue;
        while (group < end &&
               (group->members == TW_MOST_MEMBERS || group->cells * term->levels > most_cells))
            group++;
        if (group == end)
            plan->group[plan->groups++].cells = 1;
        group->member[group->members++] = t;
        group->cells *= term->levels;
    }
    plan->plain_groups = plan->groups;
    for (ptrdiff_t t = design->terms - 1; t >= 0; t--)
        if (design->term[t].values)
            plan->group[plan->groups++] =
                (tw_group){.members = 1, .member = {t}, .cells = design->term[t].levels};
}

static int prepare_group(tw_plan *plan, tw_group *group, const tw_design *design,
                         const double *coefficients)
{
    group->column = tw_plan_allocate(plan, group->cells * group->members, sizeof(ptrdiff_t));
    group->effect = tw_plan_allocate(plan, group->cells, sizeof(double));
    group->margin = tw_plan_allocate(plan, group->cells, sizeof(double));
    group->squares = tw_plan_allocate(plan, group->cells, sizeof(double));
    group->panels = tw_plan_allocate(plan, plan->panels * group->cells * TW_PANEL, sizeof(double));
    if (plan->failed)
        return -1;
    for (ptrdiff_t cell = 0; cell < group->cells; cell++) {
        uint32_t rest = (uint32_t)cell;
        for (int m = group->members - 1; m >= 0; m--) {
            const tw_term *term = &design->term[group->member[m]];
            ptrdiff_t column = term->first + (m ? rest % (uint32_t)term->levels : rest);
            if (m)
                rest /= (uint32_t)term->levels;
            group->column[cell * group->members + m] = column;
            group->effect[cell] += coefficients ? coefficients[column] : 0;
        }
    }
    return 0;
}

int tw_plan_create(tw_plan *plan, const tw_design *design, const tw_loss *loss, ptrdiff_t rows,
                   const tw_sums *sums)
{
    *plan = (tw_plan){.vectors = !!sums->gradient + !!sums->tilt};
    plan->sums = plan->vectors + (sums->matrix ? 1 + design->numerics : 0);
    plan->panels = (plan->sums + TW_PANEL - 1) / TW_PANEL;
    plan->group = tw_plan_allocate(plan, design->terms, sizeof(tw_group));
    if (!plan->group)
        return -1;
    merge_factors(plan, design, rows);
    for (ptrdiff_t g = 0; g < plan->groups; g++)
        if (prepare_group(plan, &plan->group[g], design, loss->coefficients))
            return -1;

    plan->cross = tw_plan_allocate(plan, plan->groups * plan->groups / 2, sizeof(double *));
    if (!plan->cross)
        return -1;
    for (ptrdiff_t g = 0, pair = 0; sums->matrix && g < plan->groups; g++) {
        for (ptrdiff_t h = 0; h < g; h++, pair++) {
            const tw_group *one = &plan->group[g], *other = &plan->group[h];
            ptrdiff_t cells = one->cells * other->cells;
            if (one->members * other->members == 1 || cells > LARGEST_CROSS || 4 * cells > rows)
                continue;
            if (!(plan->cross[pair] = tw_plan_allocate(plan, cells, sizeof(double))))
                return -1;
        }
    }
    return 0;
}

static void unfold_group(const tw_plan *plan, const tw_group *group, const tw_design *design,
                         const tw_sums *sums)
{
    int has_values = design->term[group->member[0]].values != NULL;
    for (ptrdiff_t cell = 0; cell < group->cells; cell++) {
        const ptrdiff_t *column = group->column + cell * group->members;
        for (ptrdiff_t s = 0; s < plan->sums; s++) {
            double sum = group->panels[(s / TW_PANEL * group->cells + cell) * TW_PANEL + s % TW_PANEL];
            for (int m = 0; m < group->members; m++) {
                if (s < plan->vectors)
                    (s == 0 && sums->gradient ? sums->gradient : sums->tilt)[column[m]] += sum;
                else
                    *tw_entry(design, sums->matrix, column[m], s - plan->vectors) += sum;
            }
        }
        if (!sums->matrix)
            continue;
        double square = has_values ? group->squares[cell]
                                   : group->panels[cell * TW_PANEL + plan->vectors];
        for (int m = 0; m < group->members; m++) {
            if (column[m] >= design->dense)
                sums->diagonal[column[m] - design->dense] += square;
            else
                *tw_entry(design, sums->matrix, column[m], column[m]) += square;
            for (int k = 0; k < m; k++)
                *tw_entry(design, sums->matrix, column[m], column[k]) += square;
        }
    }
}

/* For each level of each member of one group, add up its rows of the table, and only then hand
 * their sum to the members of the other. */
static void unfold_cross(const double *cross, const tw_group *one, const tw_group *other,
                         const tw_design *design, double *matrix)
{
    double *restrict sum = other->margin;
    ptrdiff_t width = other->cells, run = one->cells;
    for (int m = 0; m < one->members; m++) {
        const tw_term *term = &design->term[one->member[m]];
        ptrdiff_t period = run;
        run /= term->levels;
        for (ptrdiff_t level = 0; level < term->levels; level++) {
            memset(sum, 0, width * sizeof *sum);
            for (ptrdiff_t first = level * run; first < one->cells; first += period)
                for (ptrdiff_t i = first; i < first + run; i++)
                    for (ptrdiff_t j = 0; j < width; j++)
                        sum[j] += cross[i * width + j];
            for (ptrdiff_t j = 0; j < width; j++)
                for (int k = 0; k < other->members; k++)
                    *tw_entry(design, matrix, term->first + level,
                              other->column[j * other->members + k]) += sum[j];
        }
    }
}

void tw_plan_unfold(const tw_plan *plan, const tw_design *design, const tw_sums *sums)
{
    for (ptrdiff_t g = 0, pair = 0; g < plan->groups; g++) {
        unfold_group(plan, &plan->group[g], design, sums);
        for (ptrdiff_t h = 0; h < g; h++, pair++)
            if (plan->cross[pair])
                unfold_cross(plan->cross[pair], &plan->group[g], &plan->group[h], design,
                             sums->matrix);
    }
}

#include "plan.h"

#include <stdlib.h>

#include "terms.h"

/* A cross table larger than this squared leaves the cache, and is no quicker than the matrix. */
#define LARGEST_SIDE 360
#define LARGEST_PAIRED 512 /* cells of one group, where there is a single cross table */
#define MERGED_SIDE 100     /* cells of a group of several factors */
/* A table that stands for this many additions on each row pays even outside the cache. */
#define MANY_ENTRIES 16
#define LARGEST_PRODUCT (8 * LARGEST_SIDE * LARGEST_SIDE)
#define LARGEST_SQUARES 30000000
#define MOST_WINDOWS 40 /* of a cubic group */
/* Tables of more entries than this leave the cache, and are filled a tile of blocks at a time. */
#define CACHED_ENTRIES 100000
#define LONGEST_TILE 32
#define TILE_BYTES 5000000 /* of the curves' values, which each pair reads again */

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

ptrdiff_t tw_plan_digit(const tw_plan *plan, const tw_codes *codes)
{
    ptrdiff_t d = 0;
    while (d < plan->digits && (plan->digit[d]->data != codes->data ||
                                plan->digit[d]->width != codes->width ||
                                plan->digit[d]->levels != codes->levels))
        d++;
    return d;
}

/* Part -1 of a term is its factor, and the others are its curves. */
static const tw_codes *codes_of(const tw_design *design, const tw_term *term, int part)
{
    return part < 0 ? &term->factor : &design->curve[term->curve[part]].pieces;
}

static void list_digits(tw_plan *plan, const tw_design *design)
{
    for (const tw_term *term = design->term; term < design->term + design->terms; term++) {
        for (int part = -1; part < term->curves; part++) {
            const tw_codes *codes = codes_of(design, term, part);
            if (codes->data && tw_plan_digit(plan, codes) == plan->digits)
                plan->digit[plan->digits++] = codes;
        }
    }
}

/* Add a term to a coded group, unless it would have more than `most` cells. */
static int join(const tw_plan *plan, tw_group *group, const tw_design *design, const tw_term *term,
                ptrdiff_t most)
{
    tw_group joined = *group;
    for (int part = -1; part < term->curves; part++) {
        const tw_codes *codes = codes_of(design, term, part);
        if (!codes->data && part >= 0)
            return 0;
        if (!codes->data)
            continue;
        ptrdiff_t digit = tw_plan_digit(plan, codes);
        int d = 0;
        while (d < joined.digits && joined.digit[d] != digit)
            d++;
        if (d < joined.digits)
            continue;
        if (d == TW_MOST_MEMBERS || (joined.cells *= codes->levels) > most)
            return 0;
        joined.digit[joined.digits++] = digit;
    }
    if (joined.members == TW_MOST_MEMBERS)
        return 0;
    joined.offset[joined.members] = joined.entries;
    joined.member[joined.members++] = term;
    joined.entries += term->entries;
    *group = joined;
    return 1;
}

static ptrdiff_t root(ptrdiff_t square, ptrdiff_t most)
{
    ptrdiff_t side = 1;
    while (side < most && side * side < square)
        side++;
    return side;
}

static tw_group wide_group(const tw_design *design, const tw_term *term)
{
    tw_group group = {.members = 1, .member = {term}, .cells = term->factor.levels,
                      .entries = term->entries, .pitch = (term->entries + 3) / 4 * 4};
    for (int c = 0; c < term->curves; c++)
        group.cells *= tw_windows(&design->curve[term->curve[c]]);
    group.is_cubic = term->curves == 1 && term->entries == 4 && !term->factor.data &&
                     !design->replaced && group.cells <= MOST_WINDOWS;
    return group;
}

static int by_falling_cells(const void *one, const void *other)
{
    const tw_group *a = one, *b = other;
    if (a->cells != b->cells)
        return a->cells < b->cells ? 1 : -1;
    return a->member[0] < b->member[0] ? 1 : -1;
}

/* Merge the plain terms by first fit, into groups of at most `most` cells where they can be. */
static void merge_plain(tw_plan *plan, const tw_design *design, const tw_group *alone, ptrdiff_t most)
{
    plan->groups = 0;
    for (ptrdiff_t t = 0; t < design->terms; t++) {
        const tw_term *term = alone[t].member[0];
        tw_group *group = plan->group, *end = plan->group + plan->groups;
        if (alone[t].pitch > 1 || term->values)
            continue;
        while (group < end && !join(plan, group, design, term, group->cells > most ? group->cells : most))
            group++;
        if (group == end)
            plan->group[plan->groups++] = alone[t];
    }
}

/* Whether the groups hold every term in just two, whose one cross table repays its size. */
static int is_one_pair(const tw_plan *plan, const tw_design *design, ptrdiff_t rows)
{
    const tw_group *group = plan->group;
    if (plan->groups != 2 || group[0].members + group[1].members != design->terms)
        return 0;
    ptrdiff_t size = group[0].cells * group[1].cells;
    return size <= LARGEST_SIDE * LARGEST_SIDE && 4 * size <= rows;
}

/* A product of curves on few values is cheaper as a coded group, whose rows add one number in place
 * of many, unless its tables with the other groups are large beside the rows. */
static void code_products(const tw_plan *plan, const tw_design *design, tw_group *alone, ptrdiff_t rows)
{
    for (tw_group *group = alone; group < alone + design->terms; group++) {
        tw_group coded = {.cells = 1, .pitch = 1};
        if (group->pitch < MANY_ENTRIES || group->member[0]->values ||
            !join(plan, &coded, design, group->member[0], LARGEST_PRODUCT))
            continue;
        ptrdiff_t others = MERGED_SIDE;
        for (const tw_group *other = alone; other < alone + design->terms; other++) {
            tw_group joined = coded;
            if (!join(plan, &joined, design, other->member[0], coded.cells))
                others += other->cells * other->pitch;
        }
        ptrdiff_t size = coded.cells * others;
        if (size <= LARGEST_PRODUCT && 8 * size <= rows * coded.entries)
            *group = coded;
    }
}

/* Give each term a group of its own in `alone`, then merge the plain ones. */
static void form_groups(tw_plan *plan, const tw_design *design, tw_group *alone, ptrdiff_t rows,
                        int with_matrix)
{
    ptrdiff_t most_values = with_matrix ? root(2 * rows, LARGEST_SIDE) : rows / 16;
    for (ptrdiff_t t = 0; t < design->terms; t++) {
        const tw_term *term = &design->term[t];
        alone[t] = (tw_group){.cells = 1, .pitch = 1};
        if (!join(plan, &alone[t], design, term, term->curves ? most_values : PTRDIFF_MAX))
            alone[t] = wide_group(design, term);
    }
    if (with_matrix)
        code_products(plan, design, alone, rows);
    qsort(alone, design->terms, sizeof *alone, by_falling_cells);

    /* Unfolding costs a few steps per cell of a cross table, so those must be few beside rows. */
    ptrdiff_t most = root(rows / 8, MERGED_SIDE);
    merge_plain(plan, design, alone, most);
    if (plan->groups > 2) {
        merge_plain(plan, design, alone, LARGEST_PAIRED);
        if (!is_one_pair(plan, design, rows))
            merge_plain(plan, design, alone, most);
    }
    plan->plain_groups = plan->groups;
    for (ptrdiff_t t = 0; t < design->terms; t++)
        if (alone[t].pitch == 1 && alone[t].member[0]->values)
            plan->group[plan->groups++] = alone[t];
    plan->coded_groups = plan->groups;
    for (ptrdiff_t t = 0; t < design->terms; t++)
        if (alone[t].pitch > 1)
            plan->group[plan->groups++] = alone[t];
}

static void describe_coded(const tw_plan *plan, tw_group *group, const tw_design *design)
{
    for (int m = 0; m < group->members; m++) {
        const tw_term *term = group->member[m];
        int place[1 + TW_MOST_CURVES] = {0}; /* of each part's code among the group's digits */
        for (int part = -1; part < term->curves; part++) {
            ptrdiff_t digit = tw_plan_digit(plan, codes_of(design, term, part));
            while (place[1 + part] < group->digits && group->digit[place[1 + part]] != digit)
                place[1 + part]++;
        }
        ptrdiff_t code[1 + TW_MOST_MEMBERS] = {0}, piece[TW_MOST_CURVES], first[TW_MOST_CURVES];
        for (ptrdiff_t cell = 0; cell < group->cells; cell++) {
            ptrdiff_t entry = cell * group->entries + group->offset[m];
            if (term->curves) {
                for (int c = 0; c < term->curves; c++) {
                    piece[c] = code[place[1 + c]];
                    first[c] = design->curve[term->curve[c]].first[piece[c]];
                }
                tw_term_columns(design, term, code[place[0]], first, group->column + entry);
                tw_term_values(design, term, piece, NULL, 1, group->column + entry,
                               group->value + entry);
            } else {
                group->column[entry] = term->first + code[place[0]];
                group->value[entry] = 1;
            }
            for (int d = group->digits - 1; d >= 0 && ++code[d] == plan->digit[group->digit[d]]->levels; d--)
                code[d] = 0;
        }
    }
}

/* The level is the slowest digit of a wide group's cell, and each curve's window follows. */
static void describe_wide(tw_group *group, const tw_design *design)
{
    const tw_term *term = group->member[0];
    for (ptrdiff_t cell = 0; cell < group->cells; cell++) {
        ptrdiff_t rest = cell, first[TW_MOST_CURVES], *column = group->column + cell * group->entries;
        for (int c = term->curves - 1; c >= 0; c--) {
            first[c] = rest % tw_windows(&design->curve[term->curve[c]]);
            rest /= tw_windows(&design->curve[term->curve[c]]);
        }
        tw_term_columns(design, term, rest, first, column);
        for (ptrdiff_t e = 0; e < group->entries; e++)
            group->value[cell * group->entries + e] = !design->replaced || !design->replaced[column[e]];
    }
}

static int prepare_group(tw_plan *plan, tw_group *group, const tw_design *design,
                         const double *coefficients, int with_matrix)
{
    int wide = group->pitch > 1;
    ptrdiff_t size = group->cells * group->pitch;
    ptrdiff_t sums = wide || !plan->panels ? plan->sums : plan->panels * TW_PANEL;
    group->column = tw_plan_allocate(plan, group->cells * group->entries, sizeof(ptrdiff_t));
    group->value = tw_plan_allocate(plan, group->cells * group->entries, sizeof(double));
    group->effect = tw_plan_allocate(plan, size, sizeof(double));
    group->sums = tw_plan_allocate(plan, sums * size, sizeof(double));
    group->margin = -1;
    if (with_matrix && (wide ? size * group->entries <= LARGEST_SQUARES : !!group->member[0]->values))
        group->squares = tw_plan_allocate(plan, size * (wide ? group->entries : 1), sizeof(double));
    if (plan->failed)
        return -1;
    if (wide)
        describe_wide(group, design);
    else
        describe_coded(plan, group, design);
    for (ptrdiff_t cell = 0, k = 0; coefficients && cell < group->cells; cell++)
        for (ptrdiff_t e = 0; e < group->entries; e++, k++)
            group->effect[cell * group->pitch + wide * e] +=
                group->value[k] * coefficients[group->column[k]];
    return 0;
}

/* A table pays for its unfolding by the additions that it saves on each row. */
static int prepare_crosses(tw_plan *plan, const tw_design *design, ptrdiff_t rows)
{
    ptrdiff_t room = 0, entries = design->columns * design->dense, cubic = 0;
    for (ptrdiff_t g = 0; g < plan->groups; g++) {
        for (ptrdiff_t h = 0; h < g; h++) {
            tw_group *one = &plan->group[g], *other = &plan->group[h];
            ptrdiff_t length = one->cells * one->pitch, saved = one->entries * other->entries - 1;
            ptrdiff_t size = length * other->cells * (other->pitch > 1 ? other->entries : 1);
            if (one->is_cubic && other->is_cubic) {
                cubic = size > cubic ? size : cubic;
                continue;
            }
            ptrdiff_t most = saved + 1 < MANY_ENTRIES ? LARGEST_SIDE * LARGEST_SIDE
                                                      : LARGEST_PRODUCT * (1 + saved / 512);
            if (size > most || 4 * size > rows * saved)
                continue;
            plan->cross[tw_pair(g, h)] = tw_plan_allocate(plan, size, sizeof(double));
            entries += size;
            for (int m = 0; m < other->members; m++)
                if (room < other->member[m]->columns * length)
                    room = other->member[m]->columns * length;
            if (h < plan->plain_groups && (one->pitch > 1 || !plan->panels))
                one->margin = h;
            if (g < plan->plain_groups && !plan->panels)
                other->margin = g;
        }
    }
    plan->folded = tw_plan_allocate(plan, room, sizeof(double));
    plan->cubic = tw_plan_allocate(plan, cubic, sizeof(double));
    int is_large = entries > CACHED_ENTRIES && plan->groups > 8;
    ptrdiff_t bytes = 1, tile = is_large ? LONGEST_TILE : cubic ? LONGEST_TILE / 4 : 1;
    for (ptrdiff_t g = plan->coded_groups; g < plan->groups; g++)
        bytes += TW_BLOCK * plan->group[g].pitch * sizeof(double);
    tile = tile < 1 + TILE_BYTES / bytes ? tile : 1 + TILE_BYTES / bytes;
    plan->tile = (int)(tile < 1 + rows / TW_BLOCK ? tile : 1 + rows / TW_BLOCK);
    return -plan->failed;
}

int tw_plan_create(tw_plan *plan, const tw_design *design, const double *coefficients,
                   ptrdiff_t rows, const tw_sums *sums)
{
    int with_matrix = sums->matrix != NULL;
    *plan = (tw_plan){.vectors = !!sums->gradient + !!sums->tilt, .tile = 1};
    plan->sums = plan->vectors + (with_matrix ? 1 + design->numerics : 0);
    plan->panels = plan->sums - with_matrix > 1 ? (plan->sums + TW_PANEL - 1) / TW_PANEL : 0;
    plan->digit = tw_plan_allocate(plan, design->terms + design->curves, sizeof *plan->digit);
    plan->group = tw_plan_allocate(plan, 2 * design->terms, sizeof(tw_group));
    if (plan->failed)
        return -1;
    list_digits(plan, design);
    form_groups(plan, design, plan->group + design->terms, rows, with_matrix);
    for (ptrdiff_t g = 0; g < plan->groups; g++)
        if (prepare_group(plan, &plan->group[g], design, coefficients, with_matrix))
            return -1;
    if (!with_matrix)
        return 0;
    plan->cross = tw_plan_allocate(plan, plan->groups * plan->groups / 2, sizeof(double *));
    return !plan->cross ? -1 : sums->apart ? 0 : prepare_crosses(plan, design, rows);
}

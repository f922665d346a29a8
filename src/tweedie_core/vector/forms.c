/* x' V x for each row x, where V is known only where X'X has entries: the rows' leverages.
 *
 * A row is a list of slots, each one column or four side by side. As in crosses.h the pairs are the
 * outer loop, so that the part of V for two slots stays in the cache.
 */
#include "block.h"

#define CHUNK_BYTES 1500000 /* of the slots of the rows that are taken together */

typedef struct {
    member of; /* its term is NULL for the constant and the numeric columns */
    ptrdiff_t entry;
    int width;
    uint32_t *column;
    double *values;
} slot;

static int is_quartet(const tw_term *term)
{
    return term->curves == 1 && term->entries == 4 && !term->factor.data;
}

static member member_of(const block *at, const tw_term *term)
{
    for (ptrdiff_t g = 0;; g++)
        for (int m = 0; m < at->plan.group[g].members; m++)
            if (at->plan.group[g].member[m] == term)
                return (member){term, &at->plan.group[g], &at->group[g], at->plan.group[g].offset[m]};
}

/* The quartets come first, and the columns past the dense ones last. Returns their number. */
static ptrdiff_t list_slots(const block *at, slot *slots)
{
    const tw_design *design = at->design;
    const tw_term *term, *end = design->term + design->terms;
    ptrdiff_t count = 0;
    for (term = design->term; term < end; term++)
        if (is_quartet(term))
            slots[count++] = (slot){.of = member_of(at, term), .width = 4};
    for (ptrdiff_t j = 0; j <= design->numerics; j++)
        slots[count++] = (slot){.entry = j, .width = 1};
    for (term = design->term; term < end; term++)
        for (ptrdiff_t e = 0; !is_quartet(term) && e < term->entries; e++)
            slots[count++] = (slot){.of = member_of(at, term), .entry = e, .width = 1};
    return count;
}

static void fill_slot(const block *at, const slot *own, ptrdiff_t done)
{
    uint32_t *column = own->column + done;
    double *values = own->values + done * own->width;
    member of = own->of;
    for (int i = 0; i < at->rows; i++) {
        if (!of.term) {
            column[i] = at->design->position[own->entry];
            values[i] = own->entry ? at->column[own->entry - 1][i] : 1;
            continue;
        }
        ptrdiff_t entry = first_entry(of, i);
        double size = of.group->pitch == 1 && of.rows->values ? of.rows->values[i] : 1;
        column[i] = of.group->column[entry + own->entry];
        for (int e = 0; e < own->width; e++)
            values[i * own->width + e] = size * entry_value(of, i, entry, own->entry + e);
    }
}

/* An entry of the last block, counted from its start. The first place is not after the second. */
static double late_entry(const tw_symmetric *matrix, int32_t early, int32_t late)
{
    if (early == late)
        return matrix->diagonal[early];
    if (!matrix->link_starts)
        return 0;
    const int32_t *found = matrix->link_columns + matrix->link_starts[early];
    ptrdiff_t count = matrix->link_starts[early + 1] - matrix->link_starts[early];
    for (; count > 1; count -= count / 2)
        found += found[count / 2] <= late ? count / 2 : 0;
    return count && *found == late ? matrix->links[found - matrix->link_columns] : 0;
}

/* Add to each row's sum V's entries between two slots, times the later one's values. */
static void add_slot(const tw_symmetric *matrix, ptrdiff_t dense, const slot *early, const slot *late,
                     ptrdiff_t rows, double *restrict sum)
{
    const uint32_t *across = early->column, *down = late->column;
    const double *left = matrix->left, *values = late->values;
    if (late->width == 4) {
        for (ptrdiff_t i = 0; i < rows; i++) {
            const double *corner = left + down[i] * dense + across[i], *own = values + 4 * i;
            FOUR(sum + 4 * i) += (own[0] * FOUR(corner) + own[1] * FOUR(corner + dense)) +
                                 (own[2] * FOUR(corner + 2 * dense) + own[3] * FOUR(corner + 3 * dense));
        }
    } else if (early->width == 4) {
        for (ptrdiff_t i = 0; i < rows; i++)
            FOUR(sum + 4 * i) += values[i] * FOUR(left + down[i] * dense + across[i]);
    } else {
        for (ptrdiff_t i = 0; i < rows; i++)
            sum[i] += values[i] * (across[i] < dense ? left[down[i] * dense + across[i]]
                                                     : late_entry(matrix, across[i] - dense, down[i] - dense));
    }
}

static void add_forms(const tw_symmetric *matrix, ptrdiff_t dense, const slot *slots, ptrdiff_t count,
                      ptrdiff_t rows, double *sum, double *out)
{
    for (const slot *early = slots; early < slots + count; early++) {
        ptrdiff_t size = rows * early->width;
        memset(sum, 0, size * sizeof(double));
        for (const slot *late = early + 1; late < slots + count; late++)
            add_slot(matrix, dense, early, late, rows, sum);
        for (ptrdiff_t k = 0; k < size; k++)
            sum[k] *= 2;
        add_slot(matrix, dense, early, early, rows, sum);
        for (ptrdiff_t i = 0, k = 0; i < rows; i++)
            for (int e = 0; e < early->width; e++, k++)
                out[i] += sum[k] * early->values[k];
    }
}

int TW_VARIANT(tw_quadratic_forms)(const tw_design *design, const tw_symmetric *matrix, ptrdiff_t start,
                                   ptrdiff_t stop, double *out)
{
    block at;
    tw_plan *plan = &at.plan;
    ptrdiff_t entries = 1 + design->numerics, count = 0;
    for (ptrdiff_t t = 0; t < design->terms; t++)
        entries += design->term[t].entries;
    ptrdiff_t chunk = BLOCK * (1 + CHUNK_BYTES / (12 * BLOCK * (entries + 40)));
    slot *slots = NULL;
    double *sum = NULL;
    if (!prepare_block(&at, design, NULL, stop - start, &(tw_sums){0})) {
        slots = tw_plan_allocate(plan, entries, sizeof *slots);
        sum = tw_plan_allocate(plan, 4 * chunk, sizeof(double));
        count = slots ? list_slots(&at, slots) : 0;
    }
    for (ptrdiff_t k = 0; k < count; k++) {
        slots[k].column = tw_plan_allocate(plan, chunk, sizeof(uint32_t));
        slots[k].values = tw_plan_allocate(plan, chunk * slots[k].width, sizeof(double));
    }
    for (ptrdiff_t first = start; !plan->failed && first < stop; first += chunk) {
        ptrdiff_t end = first + chunk < stop ? first + chunk : stop;
        for (ptrdiff_t row = first; row < end; row += BLOCK) {
            load_rows(&at, row, end);
            for (ptrdiff_t k = 0; k < count; k++)
                fill_slot(&at, &slots[k], row - first);
        }
        add_forms(matrix, design->dense, slots, count, end - first, sum, out + first);
    }
    int status = -plan->failed;
    tw_plan_release(plan);
    return status;
}

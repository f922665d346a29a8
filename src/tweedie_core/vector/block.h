/* A block of rows: its numeric columns, its cell in each group, and the values of its curves. */
#ifndef TW_BLOCK_H
#define TW_BLOCK_H

#include "lanes.h"
#include "plan.h"

#define STRIP 16 /* a block is padded to a multiple of this */

typedef double quartet __attribute__((vector_size(32), aligned(8), may_alias));

#define FOUR(pointer) (*(quartet *)(pointer))

typedef struct {
    const uint32_t *code; /* each row's cell */
    const double *values; /* rows x pitch; NULL for a plain group */
    uint32_t *code_buffer;
    double *buffer;
} group_rows;

typedef struct {
    const uint32_t *piece; /* where the curve has codes */
    uint32_t *first;
    double *values; /* rows x pitch; NULL unless a wide group needs them */
} curve_rows;

typedef struct {
    const tw_design *design;
    tw_plan plan;
    ptrdiff_t start;
    int rows, padded; /* the padding has zero weights, and codes from the block before */
    uint32_t (*digit)[BLOCK];
    const uint32_t **level; /* of each term that has a factor */
    group_rows *group;
    curve_rows *curve;
    const double **column; /* the numeric columns */
    double (*column_buffer)[BLOCK];
} block;

/* One member of a group, for work on the design's own columns. */
typedef struct {
    const tw_term *term;
    const tw_group *group;
    const group_rows *rows;
    ptrdiff_t offset;
} member;

TW_INLINE double entry_value(member of, int row, ptrdiff_t entry, ptrdiff_t e)
{
    return of.group->value[entry + e] * (of.group->pitch > 1 ? of.rows->values[row * of.group->pitch + e] : 1);
}

TW_INLINE ptrdiff_t first_entry(member of, int row)
{
    return of.rows->code[row] * of.group->entries + of.offset;
}

/* Give a block its own buffers, which `plan` frees. Returns 0, or -1 if memory ran out. */
static int allocate_block(block *at, const tw_design *design, tw_plan *plan)
{
    at->design = design;
    at->digit = tw_plan_allocate(plan, plan->digits + 1, sizeof *at->digit); /* the last is all 0 */
    at->level = tw_plan_allocate(plan, design->terms, sizeof *at->level);
    at->group = tw_plan_allocate(plan, plan->groups, sizeof *at->group);
    at->curve = tw_plan_allocate(plan, design->curves, sizeof *at->curve);
    at->column = tw_plan_allocate(plan, design->numerics, sizeof *at->column);
    at->column_buffer = tw_plan_allocate(plan, design->numerics, sizeof *at->column_buffer);
    if (plan->failed)
        return -1;
    for (ptrdiff_t t = 0; t < design->terms; t++)
        at->level[t] = at->digit[tw_plan_digit(plan, &design->term[t].factor)];
    for (ptrdiff_t g = 0; g < plan->groups; g++) {
        const tw_group *group = &plan->group[g];
        const tw_term *term = group->member[0];
        at->group[g].code_buffer = tw_plan_allocate(plan, BLOCK, sizeof(uint32_t));
        if (term->values || (g >= plan->coded_groups && term->curves > 1))
            at->group[g].buffer = tw_plan_allocate(plan, BLOCK * group->pitch, sizeof(double));
        for (int c = 0; g >= plan->coded_groups && c < term->curves; c++) {
            const tw_curve *curve = &design->curve[term->curve[c]];
            curve_rows *own = &at->curve[term->curve[c]];
            if (own->values)
                continue;
            own->piece = at->digit[tw_plan_digit(plan, &curve->pieces)];
            own->first = tw_plan_allocate(plan, BLOCK, sizeof(uint32_t));
            own->values = tw_plan_allocate(plan, BLOCK * curve->pitch, sizeof(double));
        }
    }
    return -plan->failed;
}

/* Returns as allocate_block does. The block's plan must be released either way. */
static int prepare_block(block *at, const tw_design *design, const double *coefficients,
                         ptrdiff_t rows, const tw_sums *sums)
{
    return tw_plan_create(&at->plan, design, coefficients, rows, sums) ||
           allocate_block(at, design, &at->plan) ? -1 : 0;
}

TW_INLINE const double *row_values(const block *at, const double *array, double *buffer)
{
    return load_block((tw_strided){array, 1}, at->start, at->rows, at->padded, 0, buffer);
}

#define READ_CODES(type)                                                                         \
    EACH(i, rows) {                                                                              \
        uint32_t code = ((const type *)codes->data)[start + i];                                  \
        own[i] = code < last ? code : last;                                                      \
    }

TW_INLINE void load_codes(const tw_codes *codes, ptrdiff_t start, int rows, uint32_t *restrict own)
{
    uint32_t last = (uint32_t)codes->levels - 1;
    for (int byte = 0; byte < BLOCK * codes->width; byte += 64)
        __builtin_prefetch((const char *)codes->data + (start + BLOCK) * codes->width + byte);
    if (codes->width == 1)
        READ_CODES(uint8_t)
    else if (codes->width == 2)
        READ_CODES(uint16_t)
    else
        READ_CODES(uint32_t)
}

/* Horner's rule, on four columns at a time. */
TW_INLINE void evaluate_pieces(const tw_curve *curve, const double *x, const int64_t *piece, int rows,
                               int degree, int pitch, curve_rows *own)
{
    const double *polynomials = curve->polynomials, *origin = curve->origin, *scale = curve->scale;
    const int32_t *first = curve->first;
    double *restrict values = own->values;
    uint32_t *restrict window = own->first;
    for (int i = 0; i < rows; i++) {
        const double *polynomial = polynomials + piece[i] * (degree + 1) * pitch;
        double t = (x[i] - origin[piece[i]]) * scale[piece[i]];
        window[i] = first[piece[i]];
        for (int j = 0; j < pitch; j += 4) {
            quartet value = FOUR(polynomial + degree * pitch + j);
            for (int power = degree - 1; power >= 0; power--)
                value = value * t + FOUR(polynomial + power * pitch + j);
            FOUR(values + i * pitch + j) = value;
        }
    }
}

TW_INLINE void look_up(const tw_curve *curve, int rows, int pitch, curve_rows *own)
{
    const double *table = curve->polynomials;
    const int32_t *first = curve->first;
    const uint32_t *piece = own->piece;
    double *restrict values = own->values;
    uint32_t *restrict window = own->first;
    for (int i = 0; i < rows; i++) {
        window[i] = first[piece[i]];
        for (int j = 0; j < pitch; j += 4)
            FOUR(values + i * pitch + j) = FOUR(table + piece[i] * pitch + j);
    }
}

static void load_curve(const block *at, const tw_curve *curve, curve_rows *own)
{
    int rows = at->padded, pitch = curve->pitch;
    if (!curve->x) {
        if (pitch == 4)
            look_up(curve, rows, 4, own);
        else
            look_up(curve, rows, pitch, own);
        return;
    }
    double buffer[BLOCK] ALIGNED;
    int64_t piece[BLOCK] ALIGNED;
    const double *x =
        load_block((tw_strided){curve->x, 1}, at->start, at->rows, rows, curve->x[at->start], buffer);
    for (int i = 0; i < rows; i += STRIP) {
        typedef int64_t counts __attribute__((vector_size(8 * LANES), may_alias));
        counts below[STRIP / LANES] = {0};
        for (ptrdiff_t k = 0; k < curve->pieces.levels - 1; k++) /* a comparison that holds is -1 */
            UNROLLED(j, STRIP / LANES) below[j] -= (counts)(AT(x + i + j * LANES) >= curve->breaks[k]);
        UNROLLED(j, STRIP / LANES) *(counts *)(piece + i + j * LANES) = below[j];
        __builtin_prefetch(curve->x + at->start + BLOCK + i, 0, 2);
        __builtin_prefetch(curve->x + at->start + BLOCK + i + 8, 0, 2);
    }
    if (curve->degree == 3 && pitch == 4)
        evaluate_pieces(curve, x, piece, rows, 3, 4, own);
    else if (curve->degree == 3 && pitch == 8)
        evaluate_pieces(curve, x, piece, rows, 3, 8, own);
    else if (curve->degree == 3)
        evaluate_pieces(curve, x, piece, rows, 3, pitch, own);
    else
        evaluate_pieces(curve, x, piece, rows, curve->degree, pitch, own);
}

/* Write the products of each row's `count` values with a curve's. It works from the back, so
 * `out` may hold those values. */
TW_INLINE void cross_values(const double *values, ptrdiff_t step, ptrdiff_t count, const double *basis,
                            int width, double *out, ptrdiff_t pitch, int rows)
{
    for (int i = 0; i < rows; i++, values += step, basis += (width + 3) / 4 * 4, out += pitch) {
        for (ptrdiff_t k = count - 1; k >= 0; k--) {
            double before = values[k];
            int j = 0;
            for (; j + 4 <= width; j += 4)
                FOUR(out + k * width + j) = before * FOUR(basis + j);
            for (; j < width; j++)
                out[k * width + j] = before * basis[j];
        }
    }
}

static void load_wide(const block *at, const tw_group *group, group_rows *own)
{
    const tw_term *term = group->member[0];
    const uint32_t *slower = at->level[term - at->design->term];
    uint32_t *code = own->code_buffer;
    for (int c = 0; c < term->curves; c++, slower = code) {
        const uint32_t *first = at->curve[term->curve[c]].first;
        uint32_t radix = tw_windows(&at->design->curve[term->curve[c]]);
        EACH(i, at->padded) code[i] = slower[i] * radix + first[i];
    }
    own->code = code;

    double numbers[BLOCK] ALIGNED;
    const tw_curve *curves = at->design->curve, *leading = &curves[term->curve[0]];
    ptrdiff_t step = term->values ? 1 : leading->pitch, count = term->values ? 1 : leading->width;
    own->values = term->values ? row_values(at, term->values, numbers) : at->curve[term->curve[0]].values;
    for (int c = !term->values; c < term->curves; c++) {
        const double *basis = at->curve[term->curve[c]].values;
        int width = curves[term->curve[c]].width;
        if (width == 4 && count == 4)
            cross_values(own->values, step, 4, basis, 4, own->buffer, group->pitch, at->padded);
        else
            cross_values(own->values, step, count, basis, width, own->buffer, group->pitch, at->padded);
        own->values = own->buffer, step = group->pitch, count *= width;
    }
}

static void load_coded(const block *at, const tw_group *group, group_rows *own)
{
    uint32_t *code = own->code_buffer;
    own->code = at->digit[group->digit[0]];
    for (int d = 1; d < group->digits; d++, own->code = code) {
        const uint32_t *slower = own->code, *next = at->digit[group->digit[d]];
        uint32_t radix = at->plan.digit[group->digit[d]]->levels;
        EACH(i, at->padded) code[i] = slower[i] * radix + next[i];
    }
    if (group->member[0]->values)
        own->values = row_values(at, group->member[0]->values, own->buffer);
}

static void load_rows(block *at, ptrdiff_t start, ptrdiff_t stop)
{
    const tw_design *design = at->design;
    const tw_plan *plan = &at->plan;
    at->start = start;
    at->rows = stop - start < BLOCK ? (int)(stop - start) : BLOCK;
    at->padded = (at->rows + STRIP - 1) / STRIP * STRIP;
    for (ptrdiff_t d = 0; d < plan->digits; d++)
        load_codes(plan->digit[d], start, at->rows, at->digit[d]);
    for (ptrdiff_t c = 0; c < design->curves; c++)
        if (at->curve[c].values)
            load_curve(at, &design->curve[c], &at->curve[c]);
    for (ptrdiff_t g = 0; g < plan->groups; g++)
        (g < plan->coded_groups ? load_coded : load_wide)(at, &plan->group[g], &at->group[g]);
    for (ptrdiff_t j = 0; j < design->numerics; j++)
        at->column[j] = load_block(design->numeric[j], start, at->rows, at->padded, 0, at->column_buffer[j]);
}

#endif

#include "terms.h"

/* Both products are built in place, from the back. */
void tw_term_columns(const tw_design *design, const tw_term *term, ptrdiff_t level,
                     const ptrdiff_t *first, ptrdiff_t *columns)
{
    ptrdiff_t count = 1;
    columns[0] = 0;
    for (int c = 0; c < term->curves; c++) {
        const tw_curve *curve = &design->curve[term->curve[c]];
        for (ptrdiff_t k = count - 1; k >= 0; k--) {
            ptrdiff_t start = columns[k] * curve->columns + first[c];
            for (int j = 0; j < curve->width; j++)
                columns[k * curve->width + j] = start + j;
        }
        count *= curve->width;
    }
    for (ptrdiff_t k = 0; k < count; k++)
        columns[k] = term->first + columns[k] * term->factor.levels + level;
}

void tw_term_values(const tw_design *design, const tw_term *term, const ptrdiff_t *piece,
                    const double *t, double size, const ptrdiff_t *columns, double *values)
{
    ptrdiff_t count = 1;
    values[0] = size;
    for (int c = 0; c < term->curves; c++) {
        const tw_curve *curve = &design->curve[term->curve[c]];
        const double *polynomial = curve->polynomials + piece[c] * (curve->degree + 1) * curve->pitch;
        for (ptrdiff_t k = count - 1; k >= 0; k--) {
            double before = values[k];
            for (int j = 0; j < curve->width; j++) {
                double value = polynomial[curve->degree * curve->pitch + j];
                for (int power = curve->degree - 1; power >= 0; power--)
                    value = value * t[c] + polynomial[power * curve->pitch + j];
                values[k * curve->width + j] = before * value;
            }
        }
        count *= curve->width;
    }
    for (ptrdiff_t k = 0; design->replaced && k < count; k++)
        if (design->replaced[columns[k]])
            values[k] = 0;
}

static ptrdiff_t code_of(const tw_codes *codes, ptrdiff_t row)
{
    ptrdiff_t code = codes->width == 1   ? ((const uint8_t *)codes->data)[row]
                     : codes->width == 2 ? ((const uint16_t *)codes->data)[row]
                                         : ((const uint32_t *)codes->data)[row];
    return code < codes->levels ? code : codes->levels - 1;
}

void tw_term_row(const tw_design *design, const tw_term *term, ptrdiff_t row, ptrdiff_t *columns,
                 double *values)
{
    ptrdiff_t piece[TW_MOST_CURVES] = {0}, first[TW_MOST_CURVES];
    double t[TW_MOST_CURVES] = {0};
    for (int c = 0; c < term->curves; c++) {
        const tw_curve *curve = &design->curve[term->curve[c]];
        if (curve->x) {
            for (ptrdiff_t k = 0; k < curve->pieces.levels - 1; k++)
                piece[c] += curve->x[row] >= curve->breaks[k];
            t[c] = (curve->x[row] - curve->origin[piece[c]]) * curve->scale[piece[c]];
        } else {
            piece[c] = code_of(&curve->pieces, row);
        }
        first[c] = curve->first[piece[c]];
    }
    tw_term_columns(design, term, term->factor.data ? code_of(&term->factor, row) : 0, first, columns);
    tw_term_values(design, term, piece, t, term->values ? term->values[row] : 1, columns, values);
}

void tw_mirror(double *matrix, ptrdiff_t size)
{
    enum { SIDE = 16 }; /* of the squares that are turned within the cache */
    for (ptrdiff_t top = 0; top < size; top += SIDE)
        for (ptrdiff_t left = top; left < size; left += SIDE)
            for (ptrdiff_t i = top; i < top + SIDE && i < size; i++)
                for (ptrdiff_t j = left > i ? left : i + 1; j < left + SIDE && j < size; j++)
                    matrix[i * size + j] = matrix[j * size + i];
}

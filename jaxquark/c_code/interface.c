#include <math.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif
/* x has a number for each variable. */
void NAME(const double *x, double *value);
/* The gradient has a row for each output, and a column for each variable. */
void NAME_gradient(const double *x, double *value, double *gradient);
/* x and the values have a row for each of n points. */
void NAME_many(size_t n, const double *x, double *values);
#ifdef __cplusplus
}
#endif

#ifdef __GNUC__
#define NAME_INLINE static inline __attribute__((always_inline))
#else
#define NAME_INLINE static inline
#endif

BODY

/* The values, and the gradient unless that is NULL. Where there are none, all are NaN. */
NAME_INLINE void NAME_at(const double *x, double *value, double *gradient)
{
    double t[NAME_AXES], rate[NAME_AXES], slope[NAME_CHANNELS * NAME_AXES];
    int c, k;
    if (!NAME_to_unit(x, t, rate) || !NAME_on_unit_box(t, value, gradient ? slope : NULL)) {
        for (c = 0; c < NAME_CHANNELS; c++) value[c] = NAN;
        for (c = 0; gradient && c < NAME_CHANNELS * NAME_AXES; c++) gradient[c] = NAN;
        return;
    }
    for (c = 0; c < NAME_CHANNELS; c++) {
        const double growth = NAME_link(c, value + c);
        const int first = c / NAME_PARTS * NAME_AXES * NAME_PARTS + c % NAME_PARTS;
        for (k = 0; gradient && k < NAME_AXES; k++)
            gradient[first + k * NAME_PARTS] = growth * (slope[c * NAME_AXES + k] * rate[k]);
    }
}

void NAME_gradient(const double *x, double *value, double *gradient)
{
    NAME_at(x, value, gradient);
}

void NAME(const double *x, double *value)
{
    NAME_at(x, value, NULL);
}

void NAME_many(size_t n, const double *x, double *values)
{
    size_t i;
    for (i = 0; i < n; i++) NAME_at(x + i * NAME_AXES, values + i * NAME_CHANNELS, NULL);
}

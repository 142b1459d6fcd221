/* The functions of one axis of a patch. Without a core they are its matrix, row by row. */
typedef struct {
    int powers, functions, before, after;
    int parts;  /* of the unit interval, each of which links to the first cell in it */
    int links, edges, series, core;  /* where those start; the core at -1 if there is none */
} NAME_axis;

TABLES

/* An axis's functions at t, and their slopes unless that is NULL. */
static inline void NAME_functions(const NAME_axis *own, double t, double *value, double *slope)
{
    const int *link = NAME_links + own->links + NAME_part(t, own->parts), count = own->functions;
    const double *edges = NAME_edges + own->edges;
    const int cell = link[0] + NAME_count(edges + link[0] + 1, link[1] - link[0], t);
    const double steepness = 2 / (edges[cell + 1] - edges[cell]);
    const double u = (t - edges[cell]) * steepness - 1;
    const double *series = NAME_series + own->series + cell * own->powers * count;
    int p, f;
    for (f = 0; f < count; f++) value[f] = 0;
    for (f = 0; slope && f < count; f++) slope[f] = 0;
    for (p = own->powers - 1; p >= 0; p--) {
        for (f = 0; slope && f < count; f++) slope[f] = slope[f] * u + value[f] * steepness;
        for (f = 0; f < count; f++) value[f] = value[f] * u + series[p * count + f];
    }
}

/* Add a multiple of one row of the matrix that these values of an axis's functions make. */
static inline void NAME_add_row(const NAME_axis *own, const double *functions, int row,
                                double factor, double *sum)
{
    const int after = own->after, count = own->core < 0 ? 1 : own->functions;
    const double *entries = own->core < 0 ? functions : NAME_cores + own->core;
    int f, b;
    for (f = 0; f < count; f++) {
        const double weight = own->core < 0 ? factor : factor * functions[f];
        const double *line = entries + (row * count + f) * after;
        for (b = 0; b < after; b++) sum[b] += weight * line[b];
    }
}

/* Add a patch's slopes, by the products of the matrices before and after each axis. */
static inline void NAME_add_slopes(const NAME_axis *axes, const double *t, const double *states,
                                   double *slope)
{
    double value[NAME_FUNCTIONS], steep[NAME_FUNCTIONS], right[NAME_RANK], next[NAME_RANK];
    int c, k, a, b;
    for (c = 0; c < NAME_CHANNELS; c++) {
        for (b = 0; b < NAME_RANK; b++) right[b] = b == c, next[b] = 0;
        for (k = NAME_AXES - 1; k >= 0; k--) {
            const NAME_axis *own = axes + k;
            double change[NAME_RANK] = {0};
            NAME_functions(own, t[k], value, steep);
            for (a = 0; a < own->before; a++) {
                double row[NAME_RANK] = {0};
                NAME_add_row(own, steep, a, states[k * NAME_RANK + a], change);
                NAME_add_row(own, value, a, 1, row);
                for (next[a] = 0, b = 0; b < own->after; b++) next[a] += row[b] * right[b];
            }
            for (b = 0; b < own->after; b++) slope[c * NAME_AXES + k] += change[b] * right[b];
            for (a = 0; a < own->before; a++) right[a] = next[a];
        }
    }
}

/* The sum over the patches that hold t of a product of one matrix for each axis. */
static int NAME_on_unit_box(const double *t, double *sum, double *slope)
{
    double value[NAME_FUNCTIONS], states[(NAME_AXES + 1) * NAME_RANK];
    int patch, k, a;
    for (a = 0; a < NAME_CHANNELS; a++) sum[a] = 0;
    for (a = 0; slope && a < NAME_CHANNELS * NAME_AXES; a++) slope[a] = 0;
    for (patch = 0; patch < NAME_PATCHES; patch++) {
        const NAME_axis *axes = NAME_axes + patch * NAME_AXES;
        const double *box = NAME_boxes + 2 * patch * NAME_AXES;
        for (k = 0; k < NAME_AXES && t[k] >= box[2 * k] && t[k] < box[2 * k + 1]; k++) {}
        if (k < NAME_AXES) continue;
        states[0] = 1;
        for (k = 0; k < NAME_AXES; k++) {
            double *next = states + (k + 1) * NAME_RANK;
            NAME_functions(axes + k, t[k], value, NULL);
            for (a = 0; a < axes[k].after; a++) next[a] = 0;
            for (a = 0; a < axes[k].before; a++)
                NAME_add_row(axes + k, value, a, states[k * NAME_RANK + a], next);
        }
        for (a = 0; a < NAME_CHANNELS; a++) sum[a] += states[NAME_AXES * NAME_RANK + a];
        if (slope) NAME_add_slopes(axes, t, states, slope);
    }
    return 1;
}

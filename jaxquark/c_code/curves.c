/* A Chebyshev series at a share of the way across its interval, and its slope in that share. */
static inline double NAME_chebyshev(const double *series, double share, double *slope)
{
    const double u = 2 * share - 1;
    double later = 0, last = 0, steep = 0, steep_last = 0;
    int n;
    for (n = NAME_NODES - 1; n > 0; n--) {
        const double value = series[n] + 2 * u * later - last;
        const double change = 2 * later + 2 * u * steep - steep_last;
        last = later, later = value, steep_last = steep, steep = change;
    }
    *slope = 2 * (later + u * steep - steep_last);
    return series[0] + u * later - last;
}

/* The point of the domain with the nearest x, and then the nearest y. Returns whether y is between
   its limits, up to their error. If not, `rise` is the slope of the limit that it has passed. */
static inline int NAME_nearest(const double *t, double *nearest, double *rise)
{
    const double x = NAME_held(t[0], 0.0, 1.0), y = NAME_held(t[1], 0.0, 1.0);
    const int at = NAME_count(NAME_limit_edges + 1, NAME_LIMITS - 1, x);
    const double width = NAME_limit_edges[at + 1] - NAME_limit_edges[at];
    double ends[2], slopes[2], step;
    int side, is_inside = 1;
    nearest[0] = x, nearest[1] = y, *rise = 0;
    if (!NAME_HAS_LIMITS) return 1;
    for (side = 0; side < 2; side++) {
        const double *series = NAME_limit_series + (2 * at + side) * NAME_NODES;
        ends[side] = NAME_chebyshev(series, (x - NAME_limit_edges[at]) / width, slopes + side);
        if ((side ? y - ends[1] : ends[0] - y) > NAME_limit_slacks[2 * at + side])
            is_inside = 0, *rise = slopes[side] / width;
    }
    step = fmin(NAME_ROUNDING, (ends[1] - ends[0]) / 2);
    nearest[1] = NAME_held(y, ends[0] + step, ends[1] - step);
    return is_inside;
}

/* One end of a panel's strips at u: its lower side, one of its graphs, or its upper side. */
static inline double NAME_end(int panel, int end, double u, double *slope)
{
    const double *box = NAME_boxes + 4 * panel, width = fmax(box[1] - box[0], NAME_LEAST);
    double value;
    *slope = 0;
    if (end == 0 || end > NAME_GRAPHS) return box[end ? 3 : 2];
    value = NAME_chebyshev(NAME_graphs + (panel * NAME_GRAPHS + end - 1) * NAME_NODES,
                           (u - box[0]) / width, slope);
    *slope /= width;
    return value;
}

/* Where a point lies along and across the trapezoid of a strip, from 0 to 1. The Jacobian is that
   of its place on the grid of all trapezoids. */
static inline void NAME_straighten(int panel, int strip, const double *t, double *shares,
                                   double *jacobian)
{
    const int number = NAME_numbers[panel * (NAME_GRAPHS + 1) + strip], along = NAME_over[panel];
    const double *span = NAME_spans + 2 * number, *gaps = NAME_gaps + 2 * number;
    double low_slope, high_slope;
    const double low = NAME_end(panel, strip, t[along], &low_slope);
    const double high = NAME_end(panel, strip + 1, t[along], &high_slope);
    const double full = NAME_held(high - low, 0.0, 1.0);
    const double whole = fmax(full + gaps[0] + gaps[1], NAME_LEAST), kept = full / whole;
    const double growth = high_slope - low_slope, kept_slope = growth * (1 - kept) / whole;
    const double length = fmax(span[1] - span[0], NAME_LEAST);
    const double height = fmax(full * kept, NAME_LEAST), swell = growth * kept + full * kept_slope;
    shares[0] = (t[along] - span[0]) / length;
    shares[1] = (t[1 - along] - (low + gaps[0] * kept)) / height;
    jacobian[along] = 1 / (length * NAME_ROWS);
    jacobian[1 - along] = 0;
    jacobian[3 - along] = 1 / (height * NAME_COLUMNS);
    jacobian[2 + along] =
        -(low_slope + gaps[0] * kept_slope + shares[1] * swell) * jacobian[3 - along];
}

/* The sums at a place of the grid, and their slopes on the unit box. */
static inline void NAME_through(const double *cell, const double *place, const double *jacobian,
                                double *sum, double *slope)
{
    int c;
    NAME_on_cell(cell, place, sum, slope);
    for (c = 0; slope && c < 2 * NAME_CHANNELS; c += 2) {
        const double first = slope[c], second = slope[c + 1];
        slope[c] = first * jacobian[0] + second * jacobian[2];
        slope[c + 1] = first * jacobian[1] + second * jacobian[3];
    }
}

/* The curves cut the box into trapezoids, each of which is straightened to a cell of a grid. */
static int NAME_on_unit_box(const double *t, double *sum, double *slope)
{
    double nearest[2], rise, shares[2], place[2], jacobian[4], own[2 * NAME_CHANNELS], unused;
    const int is_inside = NAME_nearest(t, nearest, &rise);
    const int row = NAME_count(NAME_panel_x, NAME_PANEL_X, nearest[0]);
    const int column = NAME_count(NAME_panel_y, NAME_PANEL_Y, nearest[1]);
    const int panel = NAME_panels[row * (NAME_PANEL_Y + 1) + column], along = NAME_over[panel];
    const double away[2] = {t[0] - nearest[0], t[1] - nearest[1]};
    const double distance = fabs(away[0]) + fabs(away[1]), *cell;
    int strip = 0, number, c, k;
    if (!is_inside && !NAME_CLAMPS && !NAME_EXTRAPOLATES) return 0;
    for (k = 1; k <= NAME_GRAPHS; k++)
        strip += NAME_end(panel, k, nearest[along], &unused) <= nearest[1 - along];
    strip = NAME_used[panel * (NAME_GRAPHS + 1) + strip];
    number = NAME_numbers[panel * (NAME_GRAPHS + 1) + strip];
    NAME_straighten(panel, strip, nearest, shares, jacobian);
    place[0] = (number / NAME_COLUMNS + NAME_held(shares[0], 0.0, NAME_BELOW_ONE)) / NAME_ROWS;
    place[1] = (number % NAME_COLUMNS + NAME_held(shares[1], 0.0, NAME_BELOW_ONE)) / NAME_COLUMNS;
    cell = NAME_cell(place);
    if (!NAME_EXTRAPOLATES || distance < NAME_LEAST) {
        NAME_through(cell, place, jacobian, sum, slope);
        for (c = 0; slope && !is_inside && c < 2 * NAME_CHANNELS; c += 2)
            slope[c] += rise * slope[c + 1], slope[c + 1] = 0;
        return 1;
    }

    /* Outside, the tangent plane at the nearest point goes on. As that point moves the plane turns,
       which a central difference of the slopes on the same cell measures. */
    NAME_through(cell, place, jacobian, sum, own);
    for (c = 0; c < NAME_CHANNELS; c++) sum[c] += own[2 * c] * away[0] + own[2 * c + 1] * away[1];
    for (c = 0; slope && c < 2 * NAME_CHANNELS; c++) slope[c] = own[c];
    for (k = -1; slope && k < 2; k += 2) {
        const double step = k * 1e-7 / distance;
        const int slides = t[0] >= 0 && t[0] <= 1, lifts = is_inside && t[1] >= 0 && t[1] <= 1;
        double point[2], moved[2], turned[4], sums[NAME_CHANNELS];
        for (c = 0; c < 2; c++) {
            const double *rates = jacobian + 2 * c;
            point[c] = nearest[c] + step * away[c];
            moved[c] = place[c] + step * (rates[0] * away[0] + rates[1] * away[1]);
        }
        NAME_straighten(panel, strip, point, shares, turned);
        NAME_through(cell, moved, turned, sums, own);
        for (c = 0; c < 2 * NAME_CHANNELS; c += 2) {
            slope[c] += slides * (own[c] + rise * own[c + 1]) / (2 * step);
            slope[c + 1] += lifts * own[c + 1] / (2 * step);
        }
    }
    return 1;
}

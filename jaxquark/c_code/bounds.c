/* t between two bounds, or the lower one if it is NaN. */
static inline double NAME_held(double t, double low, double high)
{
    return t > low ? (t < high ? t : high) : low;
}

/* Which of so many equal parts of the unit interval holds t. The end parts extend outward. */
static inline int NAME_part(double t, int parts)
{
    const unsigned part = (unsigned)(int)(NAME_held(t, 0.0, 1.0) * parts);
    return part < (unsigned)parts ? (int)part : parts - 1;
}

/* How many of some ascending numbers are at most t. */
static inline int NAME_count(const double *ascending, int length, double t)
{
    int low = 0, high = length;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (ascending[middle] <= t) low = middle + 1;
        else high = middle;
    }
    return low;
}

/* Signal quality: which channels of a window are at fault, and how strong the sound ones are. */
#ifndef EMGTORCH_QUALITY_H
#define EMGTORCH_QUALITY_H

#include "emgtorch_arithmetic.h"

enum { FAULT_NONE, FAULT_WEAK, FAULT_STRONG, FAULT_RAILED, FAULT_FLAT, FAULT_MISSING };

/* A channel's limits from training are a row of these numbers. LIMIT_LOUD is its median level. */
enum { LIMIT_LOWEST, LIMIT_HIGHEST, LIMIT_LOUD, LIMIT_MOST_PINNED, LIMIT_SIZE };

/* Judge one channel by its samples after the filters and before them, which may be in any order.
 *
 * Its level is the mean absolute deviation, or an envelope's mean. It is 0 if flat, and NaN for a gap. */
static inline unsigned char judge_channel(const float *filtered, const float *raw, int n, int is_envelope,
                                          const float *limits, float *level) {
    /* This is Python's sum, term for term: a coarse envelope's mean can lie right on a limit. */
    float total = 0;
    for (int t = 0; t < n; t++) total += filtered[t];
    const float middle = total / (float)n;
    float spread = 0, low = raw[0], high = raw[0];
    for (int t = 0; t < n; t++) {
        spread += fabsf(filtered[t] - middle);
        low = smaller(raw[t], low);
        high = larger(raw[t], high);
    }
    int pinned = 0;
    for (int t = 0; t < n; t++) pinned += raw[t] == low || raw[t] == high;
    *level = is_envelope ? middle : spread / (float)n;
    if (!isfinite(*level)) return FAULT_MISSING;
    if (low == high) *level = 0;

    const int is_weak = *level < limits[LIMIT_LOWEST];
    if (is_weak && *level == 0) return FAULT_FLAT;
    if ((float)pinned / (float)n > limits[LIMIT_MOST_PINNED] && *level > limits[LIMIT_LOUD]) return FAULT_RAILED;
    if (*level > limits[LIMIT_HIGHEST]) return FAULT_STRONG;
    return is_weak ? FAULT_WEAK : FAULT_NONE;
}

/* The mean level, as the sound channels show it. A faulty one is taken to have its usual share. */
static inline float amplitude_of(const float *levels, const unsigned char *faults, const float *usual_shares,
                                 int channels) {
    float total = 0, sound_share = 0;
    for (int k = 0; k < channels; k++) {
        if (faults[k] != FAULT_NONE) continue;
        total += levels[k];
        sound_share += usual_shares[k];
    }
    return total / (float)channels / larger(sound_share, 1e-12f);
}

/* How many channels are at fault. `first` gets the first of them, or -1. */
static inline int count_faults(const unsigned char *faults, int channels, int *first) {
    int count = 0;
    *first = -1;
    for (int k = channels - 1; k >= 0; k--) {
        if (faults[k] == FAULT_NONE) continue;
        count++;
        *first = k;
    }
    return count;
}

#endif

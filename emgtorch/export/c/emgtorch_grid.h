/* Filling the dead electrodes of a grid from their neighbours. */
#ifndef EMGTORCH_GRID_H
#define EMGTORCH_GRID_H

#include "emgtorch_quality.h"

static inline int is_dead(const float *levels, const unsigned char *faults, int channel) {
    return faults[channel] != FAULT_NONE || levels[channel] == 0;
}

/* Replace one channel by the mean of its nearest sound neighbours, scaled up to their mean level.
 * `steps` says how many electrodes away each channel lies. */
static inline void fill_channel(float *window, int channels, int n, const float *levels, const unsigned char *faults,
                                const int *steps, float *filled) {
    int nearest = channels, count = 0;
    for (int k = 0; k < channels; k++)
        if (!is_dead(levels, faults, k) && steps[k] < nearest) nearest = steps[k];
    float offsets = 0, spread = 0;
    fill(filled, n, 0);
    for (int k = 0; k < channels; k++) {
        if (is_dead(levels, faults, k) || steps[k] != nearest) continue;
        const float *x = window + k * n, offset = mean(x, n);
        for (int t = 0; t < n; t++) {
            filled[t] += x[t] - offset;
            spread += fabsf(x[t] - offset);
        }
        offsets += offset;
        count++;
    }
    const float gain = spread / (float)(count * n) / larger(mean_absolute(filled, n), 1e-30f);
    for (int t = 0; t < n; t++) filled[t] = offsets / (float)count + gain * filled[t];
}

/* Fill every dead channel, unless there are more than `most`. Returns whether any was filled. */
static inline int fill_dead_channels(float *window, int channels, int n, const float *levels,
                                     const unsigned char *faults, const int *steps, int most) {
    int dead = 0;
    for (int k = 0; k < channels; k++) dead += is_dead(levels, faults, k);
    if (dead == 0 || dead > most) return 0;
    for (int k = 0; k < channels; k++)
        if (is_dead(levels, faults, k)) fill_channel(window, channels, n, levels, faults, steps + k * channels, window + k * n);
    return 1;
}

#endif

/* Causal filters that process one sample at a time.
 *
 * Each second-order section runs as a state-variable filter. This has the same response as the direct form, but
 * stays accurate in float32 when a cut-off frequency is far below the sampling rate. */
#ifndef EMGTORCH_FILTERS_H
#define EMGTORCH_FILTERS_H

#include "emgtorch_arithmetic.h"

/* The coefficients of a section: its frequency g, g plus its damping k, 1 / (1 + g (g + k)), and the weights of
 * its high-pass, band-pass and low-pass outputs. */
enum { SECTION_G, SECTION_G_PLUS_K, SECTION_SCALE, SECTION_HIGH, SECTION_BAND, SECTION_LOW, SECTION_SIZE };

/* Filter one sample through `count` sections. `state` holds the last finite sample, and two floats per section.
 *
 * With `is_first`, the filter starts in the steady state for x; set it up to and including the first finite sample.
 * During a gap the filter returns NaN, and is fed the last finite sample, since a NaN would stay in its state
 * forever. */
static inline float filter_sample(const float *sections, int count, float *state, float x, int is_first) {
    const int is_finite = isfinite(x);
    if (is_finite) state[0] = x;
    float y = state[0];
    for (int k = 0; k < count; k++) {
        const float *section = sections + k * SECTION_SIZE;
        float *s = state + 1 + 2 * k;
        if (is_first) s[1] = y;
        const float g = section[SECTION_G];
        const float high_pass = (y - s[1] - section[SECTION_G_PLUS_K] * s[0]) * section[SECTION_SCALE];
        const float band_pass = g * high_pass + s[0];
        const float low_pass = g * band_pass + s[1];
        s[0] = band_pass + g * high_pass;
        s[1] = low_pass + g * band_pass;
        y = section[SECTION_HIGH] * high_pass + section[SECTION_BAND] * band_pass + section[SECTION_LOW] * low_pass;
    }
    return is_finite ? y : NAN;
}

/* Return the RMS of the last `width` samples. `state` holds the last finite sample, the position in the current
 * block of `width` samples, the sum of that block's squares so far, and then a buffer of `width` floats.
 *
 * A running sum would keep the rounding error of a huge sample after subtracting it, so nothing is subtracted. Up
 * to the position, the buffer holds the current block's squares. Beyond it, each entry is the sum of the previous
 * block's squares from there to that block's end. */
static inline float moving_rms(int width, float *state, float x) {
    const int is_finite = isfinite(x), position = (int)state[1];
    if (is_finite) state[0] = x;
    float *buffer = state + 3;
    buffer[position] = state[0] * state[0];
    state[1] = (float)((position + 1) % width);
    state[2] += buffer[position];
    float sum = state[2];
    if (position + 1 < width) {
        sum += buffer[position + 1];
    } else {
        for (int t = width - 1; t > 0; t--) buffer[t - 1] += buffer[t];
        state[2] = 0;
    }
    return is_finite ? sqrtf(sum / (float)width) : NAN;
}

#endif

/* What all heads share. LDA, ridge regression and an adaptive head are `affine` after `standardise`. */
#ifndef EMGTORCH_HEADS_H
#define EMGTORCH_HEADS_H

#include "emgtorch_arithmetic.h"

/* A finite floor under the logarithm of a probability. */
#define LEAST_LOG_PROBABILITY -1e4f

static inline void standardise(const float *x, const float *middle, const float *gain, int columns, float *z) {
    for (int k = 0; k < columns; k++) z[k] = (x[k] - middle[k]) * gain[k];
}

/* Put standardised estimates back into their targets' units. */
static inline void to_units(float *y, const float *middle, const float *spread, int outputs) {
    for (int k = 0; k < outputs; k++) y[k] = middle[k] + y[k] * spread[k];
}

/* A class that training did not have gets the probability 0. */
static inline void rule_out(float *scores, const short *absent, int classes) {
    for (int k = 0; k < classes; k++)
        if (absent[k]) scores[k] = -INFINITY;
}

/* log(sum(exp(x))) of n numbers that lie `stride` apart. */
static inline float log_sum_exp(const float *x, int n, int stride) {
    float top = x[0], total = 0;
    for (int k = 1; k < n; k++) top = larger(x[k * stride], top);
    for (int k = 0; k < n; k++) total += expf(x[k * stride] - top);
    return top + logf(total);
}

/* The logarithm of the mean probability of an ensemble. `each` (members, classes) is overwritten. */
static inline void average_probabilities(float *each, int members, int classes, float *scores) {
    for (int m = 0; m < members; m++) {
        float *own = each + m * classes;
        const float total = log_sum_exp(own, classes, 1);
        for (int k = 0; k < classes; k++) own[k] = larger(LEAST_LOG_PROBABILITY, own[k] - total);
    }
    for (int k = 0; k < classes; k++) scores[k] = log_sum_exp(each + k, members, classes) - logf((float)members);
}

static inline void average_estimates(const float *each, int members, int outputs, float *estimates) {
    fill(estimates, outputs, 0);
    for (int m = 0; m < members; m++) add_multiple(1 / (float)members, each + m * outputs, outputs, estimates);
}

#endif

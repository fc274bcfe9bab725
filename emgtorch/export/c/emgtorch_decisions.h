/* From scores to decisions: the softmax, smoothing, the vote and the speed. */
#ifndef EMGTORCH_DECISIONS_H
#define EMGTORCH_DECISIONS_H

#include "emgtorch_arithmetic.h"

enum { NO_DECISION = -1 };

static inline void softmax(const float *scores, int classes, float *probabilities) {
    const float top = scores[argmax(scores, classes)];
    float total = 0;
    for (int k = 0; k < classes; k++) total += probabilities[k] = expf(scores[k] - top);
    for (int k = 0; k < classes; k++) probabilities[k] /= total;
}

/* Replace the probabilities by their running mean. The `chosen` class changes only for one that leads
 * clearly. The mean starts anew if it is NO_DECISION. */
static inline void smooth(float *probabilities, int classes, float newest_share, float clear_lead, float *running,
                          int *chosen) {
    if (*chosen == NO_DECISION) {
        copy(probabilities, classes, running);
        *chosen = argmax(probabilities, classes);
    }
    for (int k = 0; k < classes; k++) running[k] += newest_share * (probabilities[k] - running[k]);
    const int leader = argmax(running, classes);
    if (running[leader] - running[*chosen] > clear_lead) *chosen = leader;
    copy(running, classes, probabilities);
}

/* The majority after one more vote. `votes` holds the newest first, and a tie goes to the most recent. */
static inline int majority(int *votes, int *count, int most, int newest) {
    if (*count < most) ++*count;
    for (int k = *count - 1; k > 0; k--) votes[k] = votes[k - 1];
    votes[0] = newest;
    int winner = newest, highest = 0;
    for (int k = 0; k < *count; k++) {
        int same = 0;
        for (int j = 0; j < *count; j++) same += votes[j] == votes[k];
        if (same > highest) {
            highest = same;
            winner = votes[k];
        }
    }
    return winner;
}

/* It is 0 at the onset threshold, and 1 at the class's full effort. */
static inline float speed_of(float amplitude, float threshold, float full) {
    return full > threshold ? clamped((amplitude - threshold) / (full - threshold), 0, 1) : 0;
}

#endif

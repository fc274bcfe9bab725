/* A model exported by emgtorch $version. README.md describes its inputs, outputs and usage.
 *
 *     static ${name}_state state;
 *     ${name}_result result;
 *     ${name}_init(&state, 0);
 *     if (${name}_push(&state, sample, &result)) { ... }
 */
#ifndef ${NAME}_H
#define ${NAME}_H

#if defined(_WIN32) && defined(${NAME}_SHARED)
#define ${NAME}_API __declspec(dllexport)
#else
#define ${NAME}_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define ${NAME}_EXPORT_ID $export_id
#define ${NAME}_RATE_HZ $rate
#define ${NAME}_CHANNELS $channels
#define ${NAME}_OUTPUTS $outputs
#define ${NAME}_WINDOW_SAMPLES $samples
#define ${NAME}_WINDOW_MS $window_ms
#define ${NAME}_STEP_MS $step_ms

/* The reasons why a window may have no output. */
enum {
    ${NAME}_OK,
    ${NAME}_FAULTY_SIGNAL, /* The result's `faults` identify the channels. */
    ${NAME}_NOT_FINITE,
    ${NAME}_NO_CONTRACTION,
    ${NAME}_LOW_CONFIDENCE
};

$option_limits
typedef struct {
$option_fields
} ${name}_options;

typedef struct {
$result_fields
    /* ${NAME}_OK, or the reason why there is no output. */
    int reason;
    /* The window's index from 0. It ends WINDOW_MS + window * STEP_MS after the start of the first sample. */
    unsigned window;
    /* For each channel, 0 if it is clean, or else an index into ${name}_fault_texts. */
    unsigned char faults[${NAME}_CHANNELS];
} ${name}_result;

/* The model's state and working memory. Its fields are private. It is large, so make it static instead of
 * putting it on a small stack. */
typedef struct {
    ${name}_options options;
    int position; /* The write index in the ring buffer. */
    int lacking;  /* The number of samples until the next window is complete. */
    unsigned windows_done;
    unsigned long remainder; /* The fractional part of the next window's start. */
$state_fields
} ${name}_state;

/* Names and messages, in UTF-8. */
${NAME}_API extern const char *const ${name}_channel_names[${NAME}_CHANNELS];
${NAME}_API extern const char *const ${name}_output_names[${NAME}_OUTPUTS];
${NAME}_API extern const char *const ${name}_reason_texts[];
${NAME}_API extern const char *const ${name}_fault_texts[];

/* Get the options that the model was exported with. */
${NAME}_API void ${name}_default_options(${name}_options *options);

/* Reset the state to start a recording. If `options` is null, the defaults are used. Returns 0 if an option is
 * out of range. */
${NAME}_API int ${name}_init(${name}_state *state, const ${name}_options *options);

/* Push one sample of every channel, with NAN for a lost value. If that completes a window, fills `result` and
 * returns 1. Otherwise returns 0. */
${NAME}_API int ${name}_push(${name}_state *state, const float *sample, ${name}_result *result);
$declarations

/* Return the size of the state in bytes, for callers in other languages. */
${NAME}_API unsigned long ${name}_state_size(void);

/* Run a stored signal, and return 1 if the outputs match Python's. Call ${name}_init afterwards. */
${NAME}_API int ${name}_self_test(${name}_state *state);

#ifdef __cplusplus
}
#endif

#endif

/* A model that emgtorch $version exported. README.md says what it takes, and how to use it.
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

/* Why a window has no output. */
enum {
    ${NAME}_OK,
    ${NAME}_FAULTY_SIGNAL, /* The result's `faults` say which channels. */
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
    /* It is ${NAME}_OK, or says why there is no output. */
    int reason;
    /* Its number from 0. It ends WINDOW_MS + window * STEP_MS after the first sample began. */
    unsigned window;
    /* Each is 0 for a sound channel, or an index into ${name}_fault_texts. */
    unsigned char faults[${NAME}_CHANNELS];
} ${name}_result;

/* All that the model remembers, and its room to work in. Its fields are private. It is large, so make it
 * static rather than put it on a small stack. */
typedef struct {
    ${name}_options options;
    int position, lacking, has_started;
    unsigned windows_done;
    unsigned long remainder;
$state_fields
} ${name}_state;

/* These are UTF-8. */
${NAME}_API extern const char *const ${name}_channel_names[${NAME}_CHANNELS];
${NAME}_API extern const char *const ${name}_output_names[${NAME}_OUTPUTS];
${NAME}_API extern const char *const ${name}_reason_texts[];
${NAME}_API extern const char *const ${name}_fault_texts[];

/* The options that the model was exported with. */
${NAME}_API void ${name}_default_options(${name}_options *options);

/* Start a recording. With no options it takes the default ones. Returns 0 if an option is out of range. */
${NAME}_API int ${name}_init(${name}_state *state, const ${name}_options *options);

/* Take one sample of every channel, with NAN for a lost one. Returns 1 if that completed a window, and
 * then fills `result`. */
${NAME}_API int ${name}_push(${name}_state *state, const float *sample, ${name}_result *result);
$declarations

/* The bytes of a state, for callers in other languages. */
${NAME}_API unsigned long ${name}_state_size(void);

/* Run stored samples, and return 1 if they give what they gave in Python. Call ${name}_init after it. */
${NAME}_API int ${name}_self_test(${name}_state *state);

#ifdef __cplusplus
}
#endif

#endif

// Reads the analog pins at the model's rate, and prints each result on the serial port.
//
// A decision takes longer than one sample, so samples must be taken while it is worked out. Call
// takeSample from a timer's interrupt at ${NAME}_RATE_HZ, and remove its call from loop. Until you do, loop
// takes the overdue samples late, which is enough to try the wiring but spoils the signal.
#include "$name.h"

// Set these two, so that a sample is in the units that README.md lists.
const float ZERO_COUNT = 0;
const float UNITS_A_COUNT = 1;

// The queue holds the samples of one step.
const unsigned QUEUE = $whole_step + 2;

static ${name}_state state;
static volatile int counts[QUEUE][${NAME}_CHANNELS];
static volatile unsigned written = 0, taken = 0;
static volatile bool hasOverflowed = false;
static unsigned long lastMicros;
static float overdue = 0;

void takeSample() {
  const unsigned next = (written + 1) % QUEUE;
  if (next == taken) {
    hasOverflowed = true;
    return;
  }
  for (int k = 0; k < ${NAME}_CHANNELS; k++) counts[written][k] = analogRead(A0 + k);
  written = next;
}

// Prints a result that moves nothing, and then the reason.
void stop(const char *reason) {
$print_stop
  Serial.println(reason);
}

void report(const ${name}_result &result) {
  if (result.reason != ${NAME}_OK) {
    stop(${name}_reason_texts[result.reason]);
    return;
  }
$print_serial
}

void setup() {
  Serial.begin(115200);
  Serial.println(${name}_self_test(&state) ? "the self-test passed" : "the self-test failed");
  ${name}_init(&state, 0);
  lastMicros = micros();
}

void loop() {
  const unsigned long now = micros();
  overdue += (float)(now - lastMicros) * (float)(${NAME}_RATE_HZ / 1e6);
  lastMicros = now;
  for (; overdue >= 1; overdue -= 1) takeSample();

  if (hasOverflowed) {
    stop("samples were lost, as this board is too slow for the model");
    ${name}_init(&state, 0);
    taken = written;
    hasOverflowed = false;
  }
  while (taken != written) {
    float sample[${NAME}_CHANNELS];
    for (int k = 0; k < ${NAME}_CHANNELS; k++) sample[k] = ((float)counts[taken][k] - ZERO_COUNT) * UNITS_A_COUNT;
    taken = (taken + 1) % QUEUE;
    ${name}_result result;
    if (${name}_push(&state, sample, &result)) report(result);
  }
}

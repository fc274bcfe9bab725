// Reads the analog pins at the model's rate, and prints each result on the serial port.
//
// A decision takes longer than one sample, so samples must be taken while it is worked out. Have takeSample
// called at ${NAME}_RATE_HZ, and remove its call from loop:
// - On an AVR, such as an Uno or a Mega, call it from a timer's interrupt.
// - On an ESP32, or a board with Mbed such as the Nano 33 BLE, analogRead crashes in an interrupt. Let the
//   timer only wake a task or thread of a high priority, and call it from there.
// Until you do, loop takes the overdue samples late, which is enough to try the wiring but spoils the signal.
#include "$name.h"

#if defined(__AVR__) && RAMEND - RAMSTART + 1 < $avr_bytes
#error "this model needs $avr_kb KB of RAM on an AVR; take a larger board, or fewer channels, a lower rate or a shorter window"
#endif

// Set the analog pin of each channel, in the order that README.md lists. An ESP32 has no A1 or A2.
const int PINS[] = {$pins};
static_assert(sizeof PINS / sizeof *PINS == ${NAME}_CHANNELS, "list one pin for each channel");

// Set the resolution that the training recordings had, as two more bits make the signal four times as large.
// An AVR and an ESP8266 always give 10 bits.
const int ADC_BITS = 10;

// Set these two, so that a sample is in the units that README.md lists.
const float ZERO_COUNT = 0;
const float UNITS_A_COUNT = 1;

// The queue holds the samples of one step.
const unsigned QUEUE = $whole_step + 2;

static ${name}_state state;
static volatile int counts[QUEUE][${NAME}_CHANNELS];
static volatile unsigned written = 0, taken = 0;
static volatile bool hasOverflowed = false;
static bool hasPassed;
static unsigned long lastMicros;
static float overdue = 0;

void takeSample() {
  const unsigned next = (written + 1) % QUEUE;
  if (next == taken) {
    hasOverflowed = true;
    return;
  }
  for (int k = 0; k < ${NAME}_CHANNELS; k++) counts[written][k] = analogRead(PINS[k]);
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
#if defined(ARDUINO) && !defined(__AVR__) && !defined(ESP8266)
  analogReadResolution(ADC_BITS);
#else
  static_assert(ADC_BITS == 10, "this board gives 10 bits; scale them with UNITS_A_COUNT");
#endif
  hasPassed = ${name}_self_test(&state);
  Serial.println(hasPassed ? "the self-test passed" : "the self-test failed");
  ${name}_init(&state, 0);
  lastMicros = micros();
}

void loop() {
  if (!hasPassed) return;
  const unsigned long now = micros();
  overdue += (float)(now - lastMicros) * (float)(${NAME}_RATE_HZ / 1e6);
  lastMicros = now;
  for (; overdue >= 1 && !hasOverflowed; overdue -= 1) takeSample();

  if (hasOverflowed) {
    stop("samples were lost, as this board is too slow for the model");
    ${name}_init(&state, 0);
    taken = written;
    overdue = 0;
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

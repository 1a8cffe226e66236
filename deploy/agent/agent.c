/* One agent of an mflqr fleet, over MQTT. It takes its ticks from the controller, and keeps its own watchdog.
 *
 *     agent HOST PORT PREFIX INDEX PERIOD_SECONDS
 *
 * MFLQR_USERNAME and MFLQR_PASSWORD give credentials, and MFLQR_CA_FILE turns TLS on.
 * With TLS, the broker's certificate must list HOST, as in subjectAltName=IP:192.0.2.7.
 */
#define _XOPEN_SOURCE 700
#include <math.h>
#include <mosquitto.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "device.h"
#include "wire.h"

#define WATCHDOG 10 /* periods without a fresh input before the fallback takes over; ticks do not count */
#define OVERDUE 3   /* periods without a tick before the device samples by itself */
#define RETRY 0.2   /* seconds between hellos, and between attempts to reach the broker */
#define KEEPALIVE 5 /* seconds */

static struct {
    unsigned index;
    double period;
    char run[WIRE_RUN], state_topic[256], input_topic[256];
    uint64_t tick;   /* of the newest state that was sent */
    bool paced;      /* the newest sample was taken for that tick */
    bool driven;     /* the controller's input is being applied */
    double x[STATES];
    double input_at, sample_due, retry_due;
} agent;

static volatile sig_atomic_t ending;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void fall_back(const char *reason) {
    double u[INPUTS];
    device_fallback(agent.x, u);
    device_apply(u);
    if (agent.driven) printf("the fallback drives: %s\n", reason);
    agent.driven = false;
}

static void publish(struct mosquitto *client, struct wire_frame frame) {
    mosquitto_publish(client, NULL, agent.state_topic, (int)frame.size, frame.bytes, 0, false);
}

static void on_tick(struct mosquitto *client, uint64_t tick) {
    if (agent.paced && tick <= agent.tick) return; /* repeated or overtaken */
    bool follows = agent.paced && tick == agent.tick + 1;
    double applied[INPUTS];
    device_sample(agent.x, applied);
    if (!agent.driven) fall_back("");
    agent.tick = tick;
    agent.paced = true;
    agent.sample_due = now() + OVERDUE * agent.period;
    publish(client, wire_state(agent.run, tick, agent.index, agent.x, follows ? applied : NULL));
}

static void on_input(const struct wire_message *input) {
    if (!agent.paced || input->tick != agent.tick || input->first != agent.index || strcmp(input->run, agent.run))
        return; /* it answers some other state */
    device_apply(input->u);
    if (!agent.driven) puts("the controller drives");
    agent.driven = true;
    agent.input_at = now();
}

static void on_message(struct mosquitto *client, void *unused, const struct mosquitto_message *frame) {
    (void)unused;
    if (frame->retain) return;
    struct wire_message message = wire_read(frame->payload, (size_t)frame->payloadlen);
    if (message.type == WIRE_TICK) on_tick(client, message.tick);
    if (message.type == WIRE_INPUT) on_input(&message);
    if (message.type == WIRE_STOP) fall_back(message.reason);
    if (message.type == WIRE_ERROR) printf("the controller refused a frame: %s\n", message.reason);
}

static void on_connect(struct mosquitto *client, void *unused, int refusal) {
    static int last_refusal;
    (void)unused;
    if (!refusal) mosquitto_subscribe(client, NULL, agent.input_topic, 0);
    if (refusal && refusal != last_refusal) puts(mosquitto_connack_string(refusal));
    last_refusal = refusal;
}

/* libmosquitto says only in its log why TLS has failed. One attempt's errors are told in each minute. */
static void on_log(struct mosquitto *client, void *unused, int level, const char *text) {
    static double told_at = -INFINITY;
    (void)client, (void)unused;
    if (level != MOSQ_LOG_ERR || (now() > told_at + RETRY / 2 && now() < told_at + 60)) return;
    if (now() >= told_at + 60) told_at = now();
    printf("the connection fails: %s\n", text);
}

/* What must happen on time even when the network is silent. */
static void keep_watch(void) {
    if (agent.driven && now() > agent.input_at + WATCHDOG * agent.period) fall_back("no fresh input");
    if (now() >= agent.sample_due) {
        double applied[INPUTS];
        device_sample(agent.x, applied);
        if (!agent.driven) fall_back("");
        agent.paced = false;
        agent.sample_due = now() + agent.period;
    }
}

static void keep_in_touch(struct mosquitto *client, const char *host, int port) {
    int milliseconds = (int)ceil(500 * agent.period);
    bool connected = mosquitto_loop(client, milliseconds, 1) == MOSQ_ERR_SUCCESS;
    if (!connected) nanosleep(&(struct timespec){0, 1000000}, NULL);
    if (agent.paced || now() < agent.retry_due) return;
    agent.retry_due = now() + RETRY;
    if (connected)
        publish(client, wire_hello(agent.index));
    else /* give a numeric host: looking up a name blocks, and the watchdog with it */
        mosquitto_connect_async(client, host, port, KEEPALIVE);
}

static void end(int number) { ending = number; }

int main(int count, char **arguments) {
    if (count != 6 || !((agent.period = atof(arguments[5])) > 0) || strlen(arguments[3]) > 200) {
        fputs("usage: agent HOST PORT PREFIX INDEX PERIOD_SECONDS\n", stderr);
        return 2;
    }
    agent.index = (unsigned)atoi(arguments[4]);
    snprintf(agent.run, sizeof agent.run, "%lx-%lx", (long)time(NULL), (long)getpid());
    snprintf(agent.state_topic, sizeof agent.state_topic, "%s/state/%u", arguments[3], agent.index);
    snprintf(agent.input_topic, sizeof agent.input_topic, "%s/input/%u", arguments[3], agent.index);
    setvbuf(stdout, NULL, _IOLBF, 0);
    signal(SIGINT, end);
    signal(SIGTERM, end);
    device_start(agent.index);

    mosquitto_lib_init();
    struct mosquitto *client = mosquitto_new(NULL, true, NULL);
    const char *authority = getenv("MFLQR_CA_FILE");
    if (!client || mosquitto_username_pw_set(client, getenv("MFLQR_USERNAME"), getenv("MFLQR_PASSWORD")) ||
        (authority && mosquitto_tls_set(client, authority, NULL, NULL, NULL, NULL))) {
        fputs("agent: cannot use the credentials or MFLQR_CA_FILE\n", stderr);
        return 1;
    }
    mosquitto_int_option(client, MOSQ_OPT_TCP_NODELAY, 1);
    mosquitto_connect_callback_set(client, on_connect);
    mosquitto_log_callback_set(client, on_log);
    mosquitto_message_callback_set(client, on_message);
    while (!ending) {
        keep_watch();
        keep_in_touch(client, arguments[1], atoi(arguments[2]));
    }
    fall_back("the agent ends");
    mosquitto_destroy(client);
    mosquitto_lib_cleanup();
    return 0;
}

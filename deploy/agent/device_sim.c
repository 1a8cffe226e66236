/* A simulated device: the mass on a soft spring of rig.toml, with a noisy actuator. */
#define _XOPEN_SOURCE 700
#include "device.h"

#include <math.h>
#include <stdlib.h>

#define FORCE_LIMIT 20.0
#define DISTURBANCE 0.01

static double position, speed, force;

/* Mean 0, variance 1. */
static double noise(void) { return sqrt(3.0) * (2 * drand48() - 1); }

void device_start(unsigned index) {
    srand48(7919L * (index + 1));
    position = noise();
}

void device_sample(double x[STATES], double applied[INPUTS]) {
    double moved = position + 0.2 * speed + DISTURBANCE * noise();
    double pushed = 0.4 * force + (0.1 * speed + 0.1 * force) * noise();
    speed = -0.1 * position + 0.9 * speed + pushed + DISTURBANCE * noise();
    position = moved;
    x[0] = position;
    x[1] = speed;
    applied[0] = force;
}

void device_apply(const double u[INPUTS]) { force = fmax(-FORCE_LIMIT, fmin(u[0], FORCE_LIMIT)); }

void device_fallback(const double x[STATES], double u[INPUTS]) { u[0] = -0.3 * x[1]; }

/* What the agent needs from the hardware. To port it, write these functions for your board. */
#ifndef DEVICE_H
#define DEVICE_H

#define STATES 2 /* as in the problem file */
#define INPUTS 1

void device_start(unsigned index);

/* Called once a period, with or without a controller. Gives the state now, and the input that really acted
 * since the last call, after every limit. */
void device_sample(double x[STATES], double applied[INPUTS]);

/* Hold this input until the next call. */
void device_apply(const double u[INPUTS]);

/* The input for when there is no controller. It must be safe on this device's own state alone. */
void device_fallback(const double x[STATES], double u[INPUTS]);

#endif

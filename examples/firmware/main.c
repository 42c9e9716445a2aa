/* Runs the pendulum's filter on bare metal: its self-test, and then a few camera readings. */
#include "board.h"
#include "pendulum.h"

int pendulum_selftest(void);

/* sin(theta) ten times a second, from a pendulum let go at 1.2 rad, with noise. */
static const float readings[] = {0.95f, 0.81f, 0.78f, 0.42f, 0.22f, -0.25f, -0.49f, -0.81f, -0.85f, -0.96f};

static void show(const char *label, int32_t number)
{
    board_print(label);
    board_print_number(number);
}

int main(void)
{
    if (pendulum_selftest() != 0) return 1;
    board_print("self-test passed\n");

    pendulum_filter filter;
    pendulum_init(&filter);
    for (unsigned k = 0; k < sizeof readings / sizeof readings[0]; k++) {
        const uint32_t start = board_ticks();
        if (pendulum_predict(&filter, 0.1f) != PENDULUM_OK) return 2;
        if (pendulum_update_camera(&filter, &readings[k]) != PENDULUM_OK) return 3;
        const uint32_t instructions = board_instructions_since(start);

        pendulum_real mean[PENDULUM_STATES];
        pendulum_mean(&filter, mean);
        show("theta (mrad) ", (int32_t)(1000.0f * mean[PENDULUM_STATE_THETA]));
        show("\tomega (mrad/s) ", (int32_t)(1000.0f * mean[PENDULUM_STATE_OMEGA]));
        show("\tinstructions ", (int32_t)instructions);
        board_print("\n");
    }
    return 0;
}

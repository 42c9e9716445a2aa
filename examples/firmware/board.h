/* The little that a program needs on QEMU's mps2-an386 board. main's result is QEMU's exit status. */
#ifndef BOARD_H
#define BOARD_H

#include <stdint.h>

/* These reach the host through semihosting, and appear on QEMU's standard error. */
void board_print(const char *text);
void board_print_number(int32_t number);

/* Counts instructions under QEMU's -icount shift=10, up to 655,000 at a time. */
uint32_t board_ticks(void);
uint32_t board_instructions_since(uint32_t ticks);

#endif

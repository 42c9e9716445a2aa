#include "board.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88u)
#define SYSTICK_CONTROL REGISTER(0xE000E010u)
#define SYSTICK_RELOAD REGISTER(0xE000E014u)
#define SYSTICK_VALUE REGISTER(0xE000E018u)
#define SYSTICK_MASK 0xFFFFFFu

enum { WRITE_TEXT = 0x04, EXIT_WITH_STATUS = 0x20, APPLICATION_EXIT = 0x20026, FAULT_STATUS = 255 };

extern uint32_t data_in_flash[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
int main(void);
void reset_handler(void);

static void semihost(uint32_t operation, const void *argument)
{
    register uint32_t r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void leave(int status)
{
    const uint32_t report[2] = {APPLICATION_EXIT, (uint32_t)status};
    for (;;) semihost(EXIT_WITH_STATUS, report);
}

void board_print(const char *text)
{
    semihost(WRITE_TEXT, text);
}

void board_print_number(int32_t number)
{
    char text[12], *digit = text + sizeof text;
    uint32_t left = number < 0 ? 0u - (uint32_t)number : (uint32_t)number;
    *--digit = '\0';
    do {
        *--digit = (char)('0' + left % 10u);
    } while ((left /= 10u) != 0u);
    if (number < 0) *--digit = '-';
    board_print(digit);
}

uint32_t board_ticks(void)
{
    return SYSTICK_VALUE;
}

/* SysTick counts down at 25 MHz, and each instruction takes 1,024 ns: 25.6 ticks. */
uint32_t board_instructions_since(uint32_t ticks)
{
    return (((ticks - SYSTICK_VALUE) & SYSTICK_MASK) * 5u + 64u) / 128u;
}

static void fault_handler(void)
{
    board_print("fault\n");
    leave(FAULT_STATUS);
}

void reset_handler(void)
{
    COPROCESSOR_ACCESS |= 0xFu << 20; /* the FPU */
    __asm__ volatile("dsb\n\tisb");
    const volatile uint32_t *from = data_in_flash;
    for (volatile uint32_t *to = data_start; (uintptr_t)to < (uintptr_t)data_end; to++) *to = *from++;
    for (volatile uint32_t *to = bss_start; (uintptr_t)to < (uintptr_t)bss_end; to++) *to = 0;
    SYSTICK_RELOAD = SYSTICK_MASK;
    SYSTICK_CONTROL = 5u; /* on, from the processor's clock */
    leave(main());
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*handlers[3])(void); /* reset, NMI, hard fault */
} vectors = {stack_top, {reset_handler, fault_handler, fault_handler}};

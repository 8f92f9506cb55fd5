/* A PLC on libmodbus with two tanks of 0.05 m^2 and a reversible pump between them.
 *
 *   input 0     level of the first tank, uint16, mm
 *   input 1-2   level of the second, float32, low word first, m
 *   holding 10  the pump's setpoint, int16, mL/s
 *   holding 99  a watchdog counter: the pump stops when it stands still for 2 s
 *
 * It prints its port, and after each request the two levels and the setpoint.
 */
#include <arpa/inet.h>
#include <modbus.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(void) {
    modbus_t *bus = modbus_new_tcp("127.0.0.1", 0);
    modbus_mapping_t *map = modbus_mapping_new(0, 0, 100, 3);
    int listener = modbus_tcp_listen(bus, 1);
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    if (listener < 0 || getsockname(listener, (struct sockaddr *)&address, &size) < 0) return 1;
    setvbuf(stdout, NULL, _IOLBF, 0);
    printf("%d\n", ntohs(address.sin_port));

    double first = 1.4, second = 0.6, last = now(), fed = last;
    uint16_t counter = 0;
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    while (modbus_tcp_accept(bus, &listener) >= 0) {
        int length;
        while ((length = modbus_receive(bus, request)) > 0) {
            double time = now(), until = time < fed + 2 ? time : fed + 2;
            double moved = until > last ? (int16_t)map->tab_registers[10] * 1e-6 * (until - last) / 0.05 : 0;
            first -= moved, second += moved, last = time;

            float level = second;
            uint32_t bits;
            memcpy(&bits, &level, sizeof bits);
            map->tab_input_registers[0] = first * 1000 + 0.5;
            map->tab_input_registers[1] = bits & 0xFFFF;
            map->tab_input_registers[2] = bits >> 16;
            modbus_reply(bus, request, length, map);
            if (map->tab_registers[99] != counter) counter = map->tab_registers[99], fed = time;
            printf("%f %f %d\n", first, second, (int16_t)map->tab_registers[10]);
        }
        modbus_close(bus);
    }
    return 1;
}

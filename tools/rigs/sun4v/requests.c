/*
 * Tests the ldcdev module's interface, on the loopback's spare ports: what it must refuse, what it
 * must withdraw, and when it must wake. The loopback warns of anything that is wrongly let through.
 */
#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/sysinfo.h>
#include <unistd.h>

#include "uapi.h"

enum {
	TX_QCONF = 0xe0, TX_GET_STATE = 0xe2, TX_SET_QTAIL, RX_QCONF, RX_GET_STATE = 0xe6,
	SET_MAP_TABLE = 0xea, COPY = 0xec, REVOKE = 0xef,
};
enum { HV_EOK, HV_ENORADDR = 2, HV_EINVAL = 6, HV_EBADTRAP, HV_ENOACCESS = 10, HV_ENOMAP = 14,
       HV_ECHANNEL = 16 };
enum { DOWN, UP, RESET };
enum { IN, OUT };
enum { MAP_RIGHTS = 0x30, COPY_READ = 0x200, COPY_WRITE = 0x400 };

/* Each end's memory: its size, and the offsets of what it holds. */
enum { PAGE = 8192, SIZE = 32 * PAGE, TX = 0, RX = PAGE, TABLE = 2 * PAGE, DATA = 3 * PAGE };

#define PATIENCE_MS 60000

#define CHECK(condition) check(condition, __LINE__, #condition)
#define FAILS(result, error) CHECK((long)(result) == -1 && errno == (error))

static void check(int holds, int line, const char *text)
{
	if (holds)
		return;
	fprintf(stderr, "requests.c:%d: %s (errno %d)\n", line, text, errno);
	exit(1);
}

struct end {
	int device, memory_file;
	uint64_t base, channel, results[5];
	char *memory;
};

static int set_up(int device, uint64_t version, uint64_t size)
{
	return ioctl(device, LDCDEV_SETUP, &(struct ldcdev_setup){ .version = version, .size = size });
}

static void *map(int file, size_t size, int flags, off_t offset)
{
	return mmap(NULL, size, PROT_READ | PROT_WRITE, flags, file, offset);
}

static struct end open_end(const char *path)
{
	struct ldcdev_setup setup = { .version = LDCDEV_VERSION, .size = SIZE };
	struct end end = { .device = open(path, O_RDWR) };

	end.memory_file = ioctl(end.device, LDCDEV_SETUP, &setup);
	end.memory = map(end.memory_file, SIZE, MAP_SHARED, 0);
	CHECK(end.memory != MAP_FAILED);
	end.base = setup.base;
	end.channel = setup.channel;
	return end;
}

static void close_end(struct end *end)
{
	CHECK(!munmap(end->memory, SIZE) && !close(end->memory_file) && !close(end->device));
}

static uint64_t call(struct end *end, uint64_t function, uint64_t a, uint64_t b, uint64_t c,
		     uint64_t d)
{
	struct ldcdev_call call = { function, { end->channel, a, b, c, d } };

	CHECK(ioctl(end->device, LDCDEV_CALL, &call) == 0);
	memcpy(end->results, call.registers, sizeof(end->results));
	return call.function;
}

static void place(struct end *end, uint64_t function, uint64_t offset)
{
	CHECK(call(end, function, end->base + offset, 16, 0, 0) == HV_EOK);
}

static uint64_t state(struct end *end, uint64_t function)
{
	CHECK(call(end, function, 0, 0, 0, 0) == HV_EOK);
	return end->results[2];
}

static int export(struct end *end, uint64_t first, uint64_t count)
{
	return ioctl(end->device, LDCDEV_EXPORT, &(struct ldcdev_range){ first, count });
}

static void set_first_entry(struct end *end, uint64_t entry)
{
	*(uint64_t *)(end->memory + TABLE) = htobe64(entry);
}

static uint64_t copy(struct end *end, uint64_t direction)
{
	return call(end, COPY, direction, 0, end->base + DATA, 8);
}

static int events(struct end *end, int milliseconds)
{
	struct pollfd wanted = { .fd = end->device, .events = POLLIN };

	CHECK(poll(&wanted, 1, milliseconds) >= 0);
	return wanted.revents;
}

static void bad_requests_are_refused(void)
{
	int device = open("/dev/ldc/test-a", O_RDWR), memory;

	FAILS(open("/dev/ldc/test-a", O_RDWR), EBUSY);
	FAILS(ioctl(device, LDCDEV_CALL, &(struct ldcdev_call){ .function = TX_QCONF }), ENOTTY);
	FAILS(ioctl(device, LDCDEV_SETUP, NULL), EFAULT);
	FAILS(set_up(device, LDCDEV_VERSION + 1, SIZE), EPROTO);
	FAILS(set_up(device, LDCDEV_VERSION, 0), EINVAL);
	FAILS(set_up(device, LDCDEV_VERSION, PAGE + 8), EINVAL);
	FAILS(set_up(device, LDCDEV_VERSION, LDCDEV_MAX_MEMORY + PAGE), EINVAL);
	FAILS(set_up(device, LDCDEV_VERSION, -PAGE), EINVAL);
	memory = set_up(device, LDCDEV_VERSION, SIZE);
	CHECK(memory >= 0);
	FAILS(set_up(device, LDCDEV_VERSION, SIZE), EBUSY);
	FAILS(ioctl(device, LDCDEV_CALL, NULL), EFAULT);
	FAILS(ioctl(device, LDCDEV_EXPORT, NULL), EFAULT);
	FAILS(ioctl(device, LDCDEV_ARM, 2), EINVAL);
	FAILS(ioctl(device, LDCDEV_ACK + 1), ENOTTY);
	FAILS(map(device, SIZE, MAP_SHARED, 0), ENODEV);
	FAILS(map(memory, SIZE + PAGE, MAP_SHARED, 0), EINVAL);
	FAILS(map(memory, SIZE, MAP_SHARED, PAGE), EINVAL);
	FAILS(map(memory, SIZE, MAP_PRIVATE, 0), EINVAL);
	CHECK(!close(memory) && !close(device));
}

static void calls_stay_in_their_channel_and_memory(void)
{
	struct end a = open_end("/dev/ldc/test-a");
	const uint64_t outside[] = { 0, a.base - PAGE, a.base + SIZE, a.base + (1ULL << 32), -PAGE };

	for (size_t i = 0; i < sizeof(outside) / sizeof(*outside); i++) {
		CHECK(call(&a, TX_QCONF, outside[i], 16, 0, 0) == HV_ENORADDR);
		CHECK(call(&a, RX_QCONF, outside[i], 16, 0, 0) == HV_ENORADDR);
		CHECK(call(&a, SET_MAP_TABLE, outside[i], 16, 0, 0) == HV_ENORADDR);
		CHECK(call(&a, COPY, IN, 0, outside[i], 8) == HV_ENORADDR);
	}
	CHECK(call(&a, COPY, IN, 0, a.base + SIZE - 8, 16) == HV_ENORADDR);
	CHECK(call(&a, COPY, IN, 0, a.base + 8, -8) == HV_ENORADDR);
	CHECK(call(&a, SET_MAP_TABLE, a.base + SIZE - 64, 16, 0, 0) == HV_ENORADDR);
	CHECK(call(&a, SET_MAP_TABLE, a.base, 1ULL << 60, 0, 0) == HV_EINVAL);
	CHECK(call(&a, TX_QCONF, a.base, 1ULL << 58, 0, 0) == HV_EINVAL);
	for (uint64_t function = 0; function < TX_QCONF; function++)
		CHECK(call(&a, function, 0, 0, 0, 0) == HV_EBADTRAP);
	a.channel++;
	CHECK(call(&a, RX_QCONF, a.base, 16, 0, 0) == HV_ECHANNEL);
	close_end(&a);
}

static void exports_are_checked_and_end_at_close(void)
{
	struct end a = open_end("/dev/ldc/test-a"), b = open_end("/dev/ldc/test-b");

	place(&a, SET_MAP_TABLE, TABLE);
	FAILS(export(&a, 16, 1), EINVAL);
	FAILS(export(&a, 1, -1), EINVAL);
	strcpy(a.memory + DATA, "shared");
	set_first_entry(&a, (a.base + DATA) | COPY_READ | MAP_RIGHTS);
	CHECK(copy(&b, IN) == HV_ENOACCESS);
	CHECK(export(&a, 0, 1) == 0);
	CHECK(copy(&b, IN) == HV_EOK && !strcmp(b.memory + DATA, "shared"));
	CHECK(copy(&b, OUT) == HV_ENOACCESS);

	set_first_entry(&a, (a.base + SIZE) | COPY_READ);
	FAILS(export(&a, 0, 1), ERANGE);
	CHECK(copy(&b, IN) == HV_ENOACCESS);

	set_first_entry(&a, (a.base + DATA) | COPY_WRITE);
	strcpy(b.memory + DATA, "written");
	CHECK(export(&a, 0, 1) == 0 && copy(&b, OUT) == HV_EOK);
	CHECK(!close(a.device) && !close(a.memory_file));
	CHECK(copy(&b, OUT) == HV_ENOMAP);
	CHECK(!strcmp(a.memory + DATA, "written") && !munmap(a.memory, SIZE));

	a = open_end("/dev/ldc/test-a");
	CHECK(a.memory[DATA] == 0);
	close_end(&a);
	close_end(&b);
}

static void fall_asleep(struct end *end)
{
	CHECK(ioctl(end->device, LDCDEV_ACK) == 0 && ioctl(end->device, LDCDEV_ARM, 1) == 0);
}

static void sleepers_wake_and_miss_no_reset(void)
{
	struct end a = open_end("/dev/ldc/test-a"), b = open_end("/dev/ldc/test-b");

	place(&a, TX_QCONF, TX);
	place(&a, RX_QCONF, RX);
	CHECK(state(&a, RX_GET_STATE) == DOWN);
	fall_asleep(&a);
	CHECK(events(&a, 0) == 0);
	place(&b, TX_QCONF, TX);
	place(&b, RX_QCONF, RX);
	CHECK(events(&a, PATIENCE_MS) == POLLIN && state(&a, RX_GET_STATE) == UP);

	/* Arming looks at the state, which uses up the hypervisor's one report. */
	place(&b, RX_QCONF, RX);
	CHECK(ioctl(a.device, LDCDEV_ARM, 1) == 1 && ioctl(a.device, LDCDEV_ARM, 1) == 1);
	CHECK(state(&a, TX_GET_STATE) == RESET && state(&a, RX_GET_STATE) == UP);

	CHECK(call(&b, RX_QCONF, 0, 0, 0, 0) == HV_EOK && ioctl(a.device, LDCDEV_ARM, 1) == 1);
	place(&b, RX_QCONF, RX);
	CHECK(state(&a, RX_GET_STATE) == RESET);

	fall_asleep(&a);
	state(&b, TX_GET_STATE);
	CHECK(call(&b, TX_SET_QTAIL, (b.results[1] + 64) % 1024, 0, 0, 0) == HV_EOK);
	CHECK(events(&a, PATIENCE_MS) == POLLIN);
	CHECK(ioctl(a.device, LDCDEV_ARM, 1) == 1 && ioctl(a.device, LDCDEV_ARM, 0) == 0);
	close_end(&b);
	CHECK(ioctl(a.device, LDCDEV_ARM, 0) == 1 && state(&a, RX_GET_STATE) == DOWN);
	close_end(&a);
}

static uint64_t some_argument(const struct end *end)
{
	const uint64_t choices[] = {
		rand() % 2, 1ULL << rand() % 64, 1 << rand() % 11, -8 * (rand() % 16), 64 * (rand() % 256),
		end->base + PAGE * (rand() % 34), end->base + 8 * (rand() % (SIZE / 8 + 8)),
	};

	return choices[rand() % (sizeof(choices) / sizeof(*choices))];
}

static void random_calls_do_no_harm(void)
{
	struct end ends[] = { open_end("/dev/ldc/test-a"), open_end("/dev/ldc/test-b") };
	int copies = 0;

	for (int round = 0; round < 20000; round++) {
		struct end *end = &ends[rand() % 2];
		uint64_t function = TX_QCONF + rand() % (REVOKE - TX_QCONF + 1);

		if (round % 500 < 2)
			place(&ends[round % 2], SET_MAP_TABLE, TABLE);
		set_first_entry(end, some_argument(end) | rand() % PAGE);
		export(end, 0, 1);
		call(end, function, some_argument(end), some_argument(end), some_argument(end),
		     some_argument(end));
		copies += call(end, COPY, rand() % 2, 0, some_argument(end), some_argument(end)) == HV_EOK;
	}
	CHECK(copies > 0);
	close_end(&ends[0]);
	close_end(&ends[1]);
}

static long free_mebibytes(void)
{
	struct sysinfo system;

	CHECK(sysinfo(&system) == 0);
	return system.freeram * system.mem_unit >> 20;
}

static void memory_goes_back_to_the_kernel(void)
{
	long before = free_mebibytes();
	int device = open("/dev/ldc/test-a", O_RDWR);
	int memory = set_up(device, LDCDEV_VERSION, 256 << 20);

	CHECK(memory >= 0 && !close(device) && free_mebibytes() < before - 128);
	CHECK(!close(memory) && free_mebibytes() > before - 128);
}

static void a_removed_port_wakes_its_owner(void)
{
	struct end a = open_end("/dev/ldc/removed-a"), b = open_end("/dev/ldc/removed-b");
	int parameter = open("/sys/module/ldcdev/parameters/remove", O_WRONLY);

	place(&a, RX_QCONF, RX);
	place(&a, SET_MAP_TABLE, TABLE);
	CHECK(copy(&b, IN) == HV_ENOACCESS);
	CHECK(write(parameter, "removed-a", 9) == 9 && !close(parameter));
	CHECK(events(&a, PATIENCE_MS) == (POLLIN | POLLHUP));
	FAILS(ioctl(a.device, LDCDEV_ACK), ENODEV);
	FAILS(open("/dev/ldc/removed-a", O_RDWR), ENOENT);
	CHECK(copy(&b, IN) == HV_ENOMAP);
	memset(a.memory, 1, SIZE);
	close_end(&a);
	close_end(&b);
}

#define RUN(test) (test(), puts("ok: " #test))

int main(void)
{
	RUN(bad_requests_are_refused);
	RUN(calls_stay_in_their_channel_and_memory);
	RUN(exports_are_checked_and_end_at_close);
	RUN(sleepers_wake_and_miss_no_reset);
	RUN(random_calls_do_no_harm);
	RUN(memory_goes_back_to_the_kernel);
	RUN(a_removed_port_wakes_its_owner);
	return 0;
}

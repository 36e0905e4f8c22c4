/* Both ends of a channel in one process: a guest exports a page, and a service reads it. */
#define _GNU_SOURCE
#include <endian.h>
#include <err.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <ldoms_channel.h>

#define CHECK(call) ((call) == LDOMS_EOK ? (void)0 : errx(1, "%s failed", #call))

/* Each domain's RAM is three pages, from real address 0. */
enum { PAGE = 8192, QUEUE = 0, MAP_TABLE = PAGE, DATA = 2 * PAGE, RAM_SIZE = 3 * PAGE };
enum { MAY_MAP_TO_READ = 0x010, MAY_COPY_IN = 0x200 };

static char *make_ram(struct ldoms_memory *memory)
{
    *memory = (struct ldoms_memory){ memfd_create("ram", MFD_ALLOW_SEALING), 0, RAM_SIZE };
    if (ftruncate(memory->memfd, RAM_SIZE) || fcntl(memory->memfd, F_ADD_SEALS, F_SEAL_SHRINK))
        err(1, "memfd");
    char *ram = mmap(NULL, RAM_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, memory->memfd, 0);
    if (ram == MAP_FAILED)
        err(1, "mmap");
    return ram;
}

static ldoms_channel *negotiate(ldoms_channel *channel)
{
    uint64_t minor;
    if (!channel)
        errx(1, "%s", ldoms_open_error());
    CHECK(ldoms_set_version(channel, LDOMS_LDC_GROUP, 1, 0, &minor));
    return channel;
}

int main(int argc, char **argv)
{
    if (argc != 2)
        errx(2, "usage: hello SOCKET");
    struct ldoms_memory service_memory, guest_memory;
    char *service_ram = make_ram(&service_memory), *guest_ram = make_ram(&guest_memory);
    ldoms_channel *service = negotiate(ldoms_channel_listen(argv[1], 0600, &service_memory));
    ldoms_channel *guest = negotiate(ldoms_channel_connect(argv[1], &guest_memory));
    uint64_t head, tail, state, copied, address, rights;

    /* The guest exports a page as entry 1 of its map table, and sends the cookie in a packet. */
    strcpy(guest_ram + DATA, "hello");
    ((uint64_t *)(guest_ram + MAP_TABLE))[2] = htobe64(DATA | MAY_MAP_TO_READ | MAY_COPY_IN);
    CHECK(ldoms_set_map_table(guest, MAP_TABLE, 2));
    CHECK(ldoms_tx_qconf(guest, QUEUE, 4));
    CHECK(ldoms_tx_get_state(guest, &head, &tail, &state));
    *(uint64_t *)(guest_ram + QUEUE + tail) = htobe64(1 * PAGE);
    CHECK(ldoms_tx_set_qtail(guest, tail + 64));

    /* The service sleeps until its receive interrupt is due. */
    CHECK(ldoms_rx_qconf(service, QUEUE, 4));
    while (!ldoms_channel_poll(service))
        poll(&(struct pollfd){ ldoms_channel_fd(service), POLLIN, 0 }, 1, -1);
    CHECK(ldoms_rx_get_state(service, &head, &tail, &state));
    uint64_t cookie = be64toh(*(uint64_t *)(service_ram + QUEUE + head));
    CHECK(ldoms_rx_set_qhead(service, tail));

    CHECK(ldoms_copy(service, LDOMS_COPY_IN, cookie, DATA, 8, &copied));
    CHECK(ldoms_mapin(service, cookie, &address, &rights));
    printf("copied %s, mapped %.8s\n", service_ram + DATA, (char *)ldoms_mapped(service, address, 8));
    CHECK(ldoms_unmap(service, address));

    ldoms_channel_close(guest);
    ldoms_channel_close(service);
    return 0;
}

/*
 * The sun4v LDC hypercalls on an emulated channel, for drivers and emulators written in C.
 * Link with libldoms_channel.a. docs/emulation.md is the manual.
 *
 * No call blocks or starts a thread. One thread at a time may use a channel. No pointer may be
 * NULL unless that is stated.
 */
#ifndef LDOMS_CHANNEL_H
#define LDOMS_CHANNEL_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* One end of a channel. It outlives its peers: without one, its state is LDOMS_DOWN. */
typedef struct ldoms_channel ldoms_channel;

/*
 * The guest's RAM. The peer's process maps all of it, so connect only to programs that you trust
 * with it.
 */
struct ldoms_memory {
    int memfd;     /* Sealed with F_SEAL_SHRINK; no huge pages. It stays yours to close. */
    uint64_t base; /* The real address of its first byte: a multiple of 8 KiB. */
    uint64_t size; /* A multiple of 8 KiB, at most 64 GiB. */
};

/* The guest's end: connects to the socket at `path` whenever a service is there. NULL on error. */
ldoms_channel *ldoms_channel_connect(const char *path, const struct ldoms_memory *memory);

/* The service's end: makes a socket with permissions `mode`, for one guest at a time. */
ldoms_channel *ldoms_channel_listen(const char *path, uint32_t mode,
                                    const struct ldoms_memory *memory);

/* Why the last of those two calls on this thread gave NULL. Valid until the next such call. */
const char *ldoms_open_error(void);

/* Takes the channel down and removes its socket, if it made one. `channel` may be NULL. */
void ldoms_channel_close(ldoms_channel *channel);

/* Becomes readable when ldoms_channel_poll has work. It never changes; do not read or close it. */
int ldoms_channel_fd(const ldoms_channel *channel);

/*
 * Notices peers that come and go, and says whether the receive interrupt is due: packets wait, or
 * there is a change of state that no get_state call has reported. Call it whenever the descriptor
 * is readable, and again before each sleep.
 */
bool ldoms_channel_poll(ldoms_channel *channel);

/* Why there is no peer, or NULL if there is one. Valid until the next ldoms_channel_poll. */
const char *ldoms_channel_why_down(const ldoms_channel *channel);

/*
 * The hypercalls. The channel stands for the channel id; the other arguments and the results are
 * the hypervisor's, in its order. Each returns a status, and writes results only with LDOMS_EOK.
 * All give LDOMS_EBADTRAP until version 1 of LDOMS_LDC_GROUP is set.
 */

enum {
    LDOMS_EOK = 0,
    LDOMS_ENORADDR = 2,
    LDOMS_EBADPGSZ = 4,
    LDOMS_EINVAL = 6,
    LDOMS_EBADTRAP = 7,
    LDOMS_EBADALIGN = 8,
    LDOMS_ENOACCESS = 10,
    LDOMS_ENOTSUPPORTED = 13,
    LDOMS_ENOMAP = 14,
    LDOMS_ETOOMANY = 15
};
enum { LDOMS_DOWN = 0, LDOMS_UP = 1, LDOMS_RESET = 2 };
enum { LDOMS_COPY_IN = 0, LDOMS_COPY_OUT = 1 };
enum { LDOMS_LDC_GROUP = 0x101 };

uint64_t ldoms_set_version(ldoms_channel *channel, uint64_t group, uint64_t major, uint64_t minor,
                           uint64_t *granted_minor);

uint64_t ldoms_tx_qconf(ldoms_channel *channel, uint64_t base, uint64_t entries);
uint64_t ldoms_tx_qinfo(ldoms_channel *channel, uint64_t *base, uint64_t *entries);
uint64_t ldoms_tx_get_state(ldoms_channel *channel, uint64_t *head, uint64_t *tail,
                            uint64_t *state);
uint64_t ldoms_tx_set_qtail(ldoms_channel *channel, uint64_t tail);

uint64_t ldoms_rx_qconf(ldoms_channel *channel, uint64_t base, uint64_t entries);
uint64_t ldoms_rx_qinfo(ldoms_channel *channel, uint64_t *base, uint64_t *entries);
uint64_t ldoms_rx_get_state(ldoms_channel *channel, uint64_t *head, uint64_t *tail,
                            uint64_t *state);
uint64_t ldoms_rx_set_qhead(ldoms_channel *channel, uint64_t head);

uint64_t ldoms_set_map_table(ldoms_channel *channel, uint64_t base, uint64_t entries);
uint64_t ldoms_get_map_table(ldoms_channel *channel, uint64_t *base, uint64_t *entries);
uint64_t ldoms_copy(ldoms_channel *channel, uint64_t direction, uint64_t cookie, uint64_t local,
                    uint64_t length, uint64_t *copied);

/* Each channel numbers the addresses of its mapped pages by itself, above the guest's RAM. */
uint64_t ldoms_mapin(ldoms_channel *channel, uint64_t cookie, uint64_t *address, uint64_t *rights);
uint64_t ldoms_unmap(ldoms_channel *channel, uint64_t address);
uint64_t ldoms_revoke(ldoms_channel *channel, uint64_t cookie, uint64_t revocation);

/*
 * Where `length` bytes at an address from ldoms_mapin are in this process, or NULL if they are
 * not in one mapped page. Valid until ldoms_unmap or ldoms_channel_close, even if the peer dies.
 */
void *ldoms_mapped(ldoms_channel *channel, uint64_t address, uint64_t length);

#ifdef __cplusplus
}
#endif

#endif

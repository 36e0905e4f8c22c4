/*
 * sunvdc as a process: sunvdc CHANNEL [COPY]
 *
 * It prints what the driver makes of the disk. Given COPY, a file with the disk's contents, it
 * then keeps the queue full of random scatter-gather requests until SIGTERM. Each read must match
 * COPY, and each completed write goes to COPY too.
 */
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <asm/ldc.h>
#include <asm/vio.h>
#include <linux/cdrom.h>

#define PROGRESS_STEP 500

static u8 *copy;
static bool *sector_busy;
static unsigned in_flight;
static unsigned long completed;

static u64 random_word(void)
{
    static u64 state = 0x9e3779b97f4a7c15;
    state ^= state << 13;
    state ^= state >> 7;
    return state ^= state << 17;
}

static u64 below(u64 limit)
{
    return random_word() % limit;
}

static unsigned sectors_of(const struct request *request)
{
    unsigned bytes = 0;
    for (int i = 0; i < request->segment_count; i++)
        bytes += request->segments[i].length;
    return bytes / SECTOR_SIZE;
}

static void end_request(struct request *request, blk_status_t status)
{
    if (status != BLK_STS_OK)
        errx(1, "the %s at sector %llu failed", request->direction == WRITE ? "write" : "read",
             request->sector);
    u8 *expected = copy + request->sector * SECTOR_SIZE;
    for (int i = 0; i < request->segment_count; i++) {
        struct scatterlist *segment = &request->segments[i];
        u8 *data = segment->page + segment->offset;
        if (request->direction == WRITE)
            memcpy(expected, data, segment->length);
        else if (memcmp(expected, data, segment->length))
            errx(1, "segment %d of the read at sector %llu is wrong", i, request->sector);
        expected += segment->length;
        kfree(segment->page);
    }
    memset(sector_busy + request->sector, false, sectors_of(request));
    kfree(request);
    in_flight--;
    if (++completed % PROGRESS_STEP == 0)
        printf("completed=%lu\n", completed);
}

/* Whole pages merge into one cookie, though they are scattered in RAM; parts of pages do not. */
static void choose_segments(struct request *request, const struct queue_limits *limits)
{
    unsigned page = PAGE_SIZE / SECTOR_SIZE, room = limits->max_hw_sectors;
    unsigned count = 1 + below(limits->max_segments), whole_in_four = below(5);
    while (request->segment_count < count && room) {
        bool whole = below(4) < whole_in_four;
        unsigned first = whole ? 0 : below(page), wanted = whole ? page : 1 + below(page - first);
        unsigned sectors = min(wanted, room);
        request->segments[request->segment_count++] = (struct scatterlist){
            kmalloc(PAGE_SIZE, GFP_KERNEL), first * SECTOR_SIZE, sectors * SECTOR_SIZE
        };
        room -= sectors;
    }
}

/* Requests in flight never overlap, since nothing orders them. Some touch each end of the disk. */
static sector_t claim_sectors(unsigned count)
{
    sector_t last = added_disk->capacity - count, first;
    do
        first = below(100) ? below(last + 1) : below(2) * last;
    while (memchr(sector_busy + first, true, count));
    memset(sector_busy + first, true, count);
    return first;
}

static void submit_random_request(void)
{
    struct request *request = kzalloc(sizeof(*request), GFP_KERNEL);
    choose_segments(request, &added_disk->queue->limits);
    request->sector = claim_sectors(sectors_of(request));
    request->direction = added_disk->read_only || below(2) ? READ : WRITE;
    request->end = end_request;
    for (int i = 0; request->direction == WRITE && i < request->segment_count; i++) {
        u64 *words = request->segments[i].page, seed = random_word();
        for (size_t word = 0; word < PAGE_SIZE / sizeof(*words); word++)
            words[word] = seed * (word + 1);
    }
    in_flight++;
    submit_request(request);
}

static void map_copy(const char *path)
{
    struct stat file;
    int fd = open(path, O_RDWR);
    if (fd < 0 || fstat(fd, &file))
        err(1, "%s", path);
    if (file.st_size / SECTOR_SIZE < added_disk->capacity)
        errx(1, "%s is smaller than the disk", path);
    copy = mmap(NULL, file.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    sector_busy = calloc(added_disk->capacity, sizeof(*sector_busy));
    if (copy == MAP_FAILED || !sector_busy)
        err(1, "%s", path);
}

static void exercise(struct request_queue *queue)
{
    while (!asked_to_stop() || in_flight) {
        while (!asked_to_stop() && in_flight < queue->tags->depth)
            submit_random_request();
        bool dispatched = dispatch_requests();
        if (!run_pending() && !dispatched)
            idle(-1);
    }
    printf("requests=%lu ring_full=%lu requeued=%lu\n", completed, queue->times_full,
           queue->requeued);
}

int main(int argc, char **argv)
{
    if (argc != 2 && argc != 3)
        errx(2, "usage: sunvdc CHANNEL [COPY]");
    struct vio_driver_state *vio = boot(argv[1], GUEST_END, (struct mdesc_handle[]){ {} });
    struct gendisk *disk = added_disk;
    bool optical = !disk->fops->ioctl(&(struct block_device){ disk }, 0, CDROM_GET_CAPABILITY, 0);
    printf("protocol=%d.%d sectors=%llu optical=%d read_only=%d\n", vio->ver.major, vio->ver.minor,
           disk->capacity, optical, disk->read_only);
    if (argc == 3) {
        map_copy(argv[2]);
        exercise(disk->queue);
    }
    return 0;
}

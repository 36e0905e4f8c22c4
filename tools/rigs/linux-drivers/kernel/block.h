/* The block layer, for one disk with one queue. */
#pragma once

#include "core.h"

typedef u64 sector_t;
typedef unsigned blk_mode_t;
typedef enum { BLK_STS_OK, BLK_STS_IOERR, BLK_STS_DEV_RESOURCE } blk_status_t;
enum { READ, WRITE };
enum { BLK_FEAT_ROTATIONAL = 1, BLK_MQ_F_SHOULD_MERGE = 1, GENHD_FL_REMOVABLE = 1 };
#define MINORMASK 0xfffff
#define SECTOR_SIZE 512
#define MAX_SEGMENTS 32

struct request {
    struct list_head node;
    struct request_queue *q;
    int direction;
    sector_t sector;
    int segment_count;
    struct scatterlist segments[MAX_SEGMENTS];
    void (*end)(struct request *, blk_status_t);
};

struct queue_limits {
    unsigned physical_block_size, max_hw_sectors, max_segment_size, max_segments, features;
    unsigned long seg_boundary_mask;
};

struct blk_mq_hw_ctx { struct request_queue *queue; };
struct blk_mq_queue_data { struct request *rq; };
struct blk_mq_ops {
    blk_status_t (*queue_rq)(struct blk_mq_hw_ctx *, const struct blk_mq_queue_data *);
};
struct blk_mq_tag_set { const struct blk_mq_ops *ops; unsigned depth; };

struct request_queue {
    struct gendisk *disk;
    void *queuedata;
    struct blk_mq_tag_set *tags;
    struct queue_limits limits;
    struct list_head waiting;
    bool stopped;
    /* How often the driver had no room for a request, and how often it gave one back. */
    unsigned long times_full, requeued;
};

struct hd_geometry;
struct block_device { struct gendisk *bd_disk; };
struct block_device_operations {
    struct module *owner;
    int (*getgeo)(struct block_device *, struct hd_geometry *);
    int (*ioctl)(struct block_device *, blk_mode_t, unsigned, unsigned long);
    void *compat_ioctl;
};

struct gendisk {
    char disk_name[32];
    int major, first_minor, minors, flags;
    const struct block_device_operations *fops;
    struct request_queue *queue;
    void *private_data;
    sector_t capacity;
    bool read_only;
};

/* The disk, once the driver has added it. */
extern struct gendisk *added_disk;
void submit_request(struct request *request);
/* Offers the driver the waiting requests, and says whether it took any. */
bool dispatch_requests(void);

struct gendisk *blk_mq_alloc_disk(struct blk_mq_tag_set *tags, struct queue_limits *limits,
                                  void *queuedata);
int blk_rq_map_sg(struct request_queue *queue, struct request *request, struct scatterlist *table);
void blk_mq_requeue_request(struct request *request, bool kick);

#define register_blkdev IGNORED
#define blk_mq_alloc_sq_tag_set(tags, ops, depth, flags) \
    (*(tags) = (struct blk_mq_tag_set){ ops, depth }, 0)
#define device_add_disk(parent, disk, groups) (added_disk = disk, 0)
#define get_capacity(disk) ((disk)->capacity)
#define set_capacity(disk, sectors) ((disk)->capacity = sectors)
#define set_disk_ro(disk, value) ((disk)->read_only = value)
#define sector_div(sectors, divisor) (sectors /= (divisor))
#define blkdev_compat_ptr_ioctl NULL

#define rq_data_dir(request) ((request)->direction)
#define blk_rq_pos(request) ((request)->sector)
#define blk_mq_start_request IGNORED
#define blk_mq_end_request(request, status) (request)->end(request, status)
#define blk_mq_stop_hw_queue(context) \
    ((context)->queue->times_full++, blk_mq_stop_hw_queues((context)->queue))
#define blk_mq_stop_hw_queues(queue) ((queue)->stopped = true)
#define blk_mq_start_stopped_hw_queues(queue, async) ((queue)->stopped = false)
/* Every turn of the main loop dispatches anyway. */
#define blk_mq_delay_kick_requeue_list IGNORED

#define put_user MISSING
#define put_disk MISSING_VOID
#define del_gendisk MISSING_VOID
#define unregister_blkdev MISSING_VOID
#define blk_mq_free_tag_set MISSING_VOID
#define blk_mq_freeze_queue MISSING_VOID
#define blk_mq_unfreeze_queue MISSING_VOID
#define blk_mq_quiesce_queue MISSING_VOID
#define blk_mq_unquiesce_queue MISSING_VOID

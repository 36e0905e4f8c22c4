/* The queue between a program's requests and the disk driver. */
#include "block.h"

struct gendisk *added_disk;

struct gendisk *blk_mq_alloc_disk(struct blk_mq_tag_set *tags, struct queue_limits *limits,
                                  void *queuedata)
{
    static struct gendisk disk;
    static struct request_queue queue;
    BUG_ON(limits->max_segments > MAX_SEGMENTS);
    queue = (struct request_queue){ &disk, queuedata, tags, *limits };
    disk.queue = &queue;
    return &disk;
}

int blk_rq_map_sg(struct request_queue *queue, struct request *request, struct scatterlist *table)
{
    memcpy(table, request->segments, request->segment_count * sizeof(*table));
    return request->segment_count;
}

void submit_request(struct request *request)
{
    request->q = added_disk->queue;
    list_add_tail(&request->node, &request->q->waiting);
}

void blk_mq_requeue_request(struct request *request, bool kick)
{
    request->q->requeued++;
    submit_request(request);
}

bool dispatch_requests(void)
{
    struct request_queue *queue = added_disk->queue;
    bool took_any = false;
    while (!queue->stopped && !list_empty(&queue->waiting)) {
        struct request *request = list_first_entry(&queue->waiting, struct request, node);
        list_del(&request->node);
        blk_status_t status = queue->tags->ops->queue_rq(&(struct blk_mq_hw_ctx){ queue },
                                                         &(struct blk_mq_queue_data){ request });
        if (status == BLK_STS_DEV_RESOURCE) {
            list_add(&request->node, &queue->waiting);
            break;
        }
        if (status != BLK_STS_OK)
            blk_mq_end_request(request, status);
        took_any = true;
    }
    return took_any;
}

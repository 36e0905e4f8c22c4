/* Lists, timers, deferred work and sleep. */
#include <poll.h>
#include <signal.h>
#include <time.h>

static LIST_HEAD(timers);
static LIST_HEAD(work_queue);
static volatile sig_atomic_t terminated;

void list_add(struct list_head *node, struct list_head *after)
{
    *node = (struct list_head){ after->next, after };
    if (after->next)
        after->next->previous = node;
    after->next = node;
}

void list_add_tail(struct list_head *node, struct list_head *head)
{
    while (head->next)
        head = head->next;
    list_add(node, head);
}

/* Does nothing to a node that is in no list. */
void list_del(struct list_head *node)
{
    if (node->previous)
        node->previous->next = node->next;
    if (node->next)
        node->next->previous = node->previous;
    INIT_LIST_HEAD(node);
}

u64 sched_clock(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000ULL + now.tv_nsec;
}

int mod_timer(struct timer_list *timer, unsigned long expires)
{
    timer->expires = expires;
    list_del(&timer->node);
    list_add(&timer->node, &timers);
    return 0;
}

static bool run_a_timer(void)
{
    struct timer_list *timer;
    list_for_each_entry(timer, &timers, node) {
        if (timer->expires <= jiffies) {
            del_timer(timer);
            timer->function(timer);
            return true;
        }
    }
    return false;
}

void schedule_work(struct work_struct *work)
{
    list_del(&work->node);
    list_add_tail(&work->node, &work_queue);
}

static bool run_some_work(void)
{
    struct work_struct *work = list_first_entry(&work_queue, struct work_struct, node);
    if (!work)
        return false;
    list_del(&work->node);
    work->function(work);
    return true;
}

bool run_pending(void)
{
    bool busy = deliver_interrupt();
    busy |= run_some_work();
    return run_a_timer() || busy;
}

/* The clock ticks, so a timer or a signal is noticed within a jiffy. */
void idle(int fd)
{
    struct pollfd sources[] = { { interrupt_fd(), POLLIN }, { fd, POLLIN } };
    poll(sources, ARRAY_SIZE(sources), 1000 / HZ);
}

void wait_for_completion(struct completion *completion)
{
    while (!completion->done) {
        if (!run_pending())
            idle(-1);
    }
}

static void note_termination(int signal)
{
    terminated = true;
}

/* Until the first call, the signal ends the process. */
bool asked_to_stop(void)
{
    static bool catching;
    if (!catching)
        signal(SIGTERM, note_termination);
    catching = true;
    return terminated;
}

/*
 * A stand-in for the kernel services that Linux's VIO drivers call. It is included ahead of every
 * file; the kernel headers that the drivers name are empty, or are the C library's.
 *
 * There is one thread. Interrupts, work and timers run only inside run_pending(), so nothing is
 * ever preempted and locks have nothing to do.
 */
#pragma once

#include <err.h>
#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <linux/types.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

/* For services that have nothing to do here, and for those that no test reaches. */
static inline int ignored(int unused, ...) { return 0; }
#define IGNORED(...) ignored(0, ##__VA_ARGS__)
#define MISSING(...) \
    (IGNORED(__VA_ARGS__), errx(1, "%s needs a service that the stand-in lacks", __func__), 0)
#define MISSING_VOID(...) ((void)MISSING(__VA_ARGS__))

/* Language helpers */

#define __user
#define likely(condition) (condition)
#define unlikely(condition) (condition)
#define min(a, b) ((a) < (b) ? (a) : (b))
#define ARRAY_SIZE(array) (sizeof(array) / sizeof(*(array)))
#define DIV_ROUND_UP(a, b) (((a) + (b) - 1) / (b))
#define container_of(member, type, field) ((type *)((char *)(member) - offsetof(type, field)))
#define container_of_const container_of
#define struct_size(pointer, array, count) (sizeof(*pointer) + (count) * sizeof(*pointer->array))
#define ERR_PTR(error) ((void *)(long)(error))
#define PTR_ERR(pointer) ((long)(pointer))
#define IS_ERR(pointer) (PTR_ERR(pointer) < 0)
#define strscpy(to, from, size) snprintf(to, size, "%s", from)

/* Modules. A program holds one driver, and never unloads it. */

struct module;
extern int (*const start_core)(void), (*const start_module)(void);
#define __init
#define __exit
#define core_initcall(function) int (*const start_core)(void) = function
#define module_init(function) int (*const start_module)(void) = function
#define module_exit(function) void (*const stop_module)(void) = function
#define IS_ENABLED(option) option
#define THIS_MODULE NULL
#define KBUILD_MODNAME "driver"
#define MODULE_AUTHOR(...)
#define MODULE_DESCRIPTION(...)
#define MODULE_DEVICE_TABLE(...)
#define MODULE_LICENSE(...)
#define MODULE_VERSION(...)
#define EXPORT_SYMBOL(...)
#define EXPORT_SYMBOL_GPL(...)

/* The log */

#define KERN_ERR "error: "
#define KERN_WARNING "warning: "
#define KERN_INFO ""
#define printk(...) fprintf(stderr, __VA_ARGS__)
#define pr_err(...) printk(KERN_ERR __VA_ARGS__)
#define pr_notice pr_err
#define pr_warn(...) printk(KERN_WARNING __VA_ARGS__)
#define pr_info printk
#define pr_debug IGNORED
#define WARN_ON(condition) \
    ({ (condition) ? errx(1, "%s:%d: %s", __FILE__, __LINE__, #condition) : (void)0; false; })
#define BUG_ON WARN_ON
#define TP_PROTO(...) (__VA_ARGS__)
#define TRACE_EVENT(name, parameters, ...) static inline void trace_##name parameters {}
#define DEFINE_EVENT(class, name, parameters, ...) static inline void trace_##name parameters {}
#define DECLARE_EVENT_CLASS(...)

/* Locks, and the barriers that order what the peer sees */

typedef struct {} spinlock_t;
#define DEFINE_MUTEX(name) spinlock_t name
#define spin_lock_init IGNORED
#define spin_lock_irq IGNORED
#define spin_unlock_irq IGNORED
#define spin_lock_irqsave(lock, flags) IGNORED(lock, flags = 0)
#define spin_unlock_irqrestore IGNORED
#define assert_spin_locked IGNORED
#define mutex_lock IGNORED
#define mutex_unlock IGNORED
#define rcu_read_lock IGNORED
#define rcu_read_unlock IGNORED
#define synchronize_rcu IGNORED
#define smp_processor_id() 0
#define wmb __sync_synchronize
#define dma_wmb __sync_synchronize
#define dma_rmb __sync_synchronize
#define smp_rmb __sync_synchronize

/* Lists. Both kinds are the same here: doubly linked, and empty when zeroed. */

struct list_head { struct list_head *next, *previous; };
#define hlist_head list_head
#define hlist_node list_head
void list_add(struct list_head *node, struct list_head *after);
void list_add_tail(struct list_head *node, struct list_head *head);
void list_del(struct list_head *node);
#define LIST_HEAD(name) struct list_head name
#define INIT_LIST_HEAD(head) (*(head) = (struct list_head){})
#define list_empty(head) (!(head)->next)
#define list_first_entry(head, type, field) \
    ((head)->next ? container_of((head)->next, type, field) : NULL)
#define list_for_each_entry(item, head, field) \
    for (item = list_first_entry(head, typeof(*item), field); item; \
         item = list_first_entry(&item->field, typeof(*item), field))
#define HLIST_HEAD LIST_HEAD
#define INIT_HLIST_HEAD INIT_LIST_HEAD
#define INIT_HLIST_NODE INIT_LIST_HEAD
#define list_add_rcu list_add
#define list_add_tail_rcu list_add_tail
#define list_del_rcu list_del
#define list_for_each_entry_rcu list_for_each_entry
#define hlist_add_head list_add
#define hlist_add_head_rcu list_add
#define hlist_del list_del
#define hlist_del_rcu list_del
#define hlist_for_each_entry list_for_each_entry
#define hlist_for_each_entry_rcu list_for_each_entry

/* Memory: memory.c */

#define PAGE_SHIFT 13
#define PAGE_SIZE (1UL << PAGE_SHIFT)
#define PAGE_MASK (~(PAGE_SIZE - 1))
#define PAGE_ALIGN(size) (((size) + PAGE_SIZE - 1) & PAGE_MASK)
enum { GFP_KERNEL, GFP_ATOMIC };
struct ldoms_memory make_ram(void);
unsigned long __pa(const void *address);
void *kmalloc(size_t size, int flags);
void *kzalloc(size_t size, int flags);
void kfree(void *block);
int get_order(size_t size);
#define __get_free_pages(flags, order) ((unsigned long)kmalloc(PAGE_SIZE << (order), flags))
#define free_pages(address, order) (IGNORED(order), kfree((void *)(address)))

/* A page is named by its address. */
struct scatterlist { void *page; unsigned offset, length; };
#define sg_page(entry) ((entry)->page)
#define page_to_pfn(page) (__pa(page) >> PAGE_SHIFT)
#define sg_init_table(table, count) memset(table, 0, (count) * sizeof(*table))
#define for_each_sg(table, entry, count, i) for (i = 0, entry = table; i < count; i++, entry++)

/* An allocator of index ranges, on a bitmap that the caller provides. */
struct iommu_map_table { u8 *map; unsigned long poolsize, nr_pools, cursor; };
#define IOMMU_ERROR_CODE (-1L)
long allocate_range(struct iommu_map_table *table, unsigned long count);
void free_range(struct iommu_map_table *table, unsigned long first, unsigned long count);
#define iommu_tbl_pool_init(table, entries, ...) ((table)->poolsize = entries, (table)->nr_pools = 1)
#define iommu_tbl_range_alloc(device, table, count, ...) allocate_range(table, count)
#define iommu_tbl_range_free(table, address, count, first) free_range(table, first, count)

/* Time, work and waiting: events.c */

#define HZ 100
u64 sched_clock(void);
#define jiffies (sched_clock() / (1000000000 / HZ))
#define round_jiffies(time) (time)
#define udelay usleep

struct timer_list {
    struct list_head node;
    void (*function)(struct timer_list *);
    unsigned long expires;
};
int mod_timer(struct timer_list *timer, unsigned long expires);
#define timer_setup(timer, expired, flags) (*(timer) = (struct timer_list){ .function = expired })
#define from_timer(item, timer, field) container_of(timer, typeof(*item), field)
#define del_timer(timer) list_del(&(timer)->node)
#define del_timer_sync del_timer
#define timer_shutdown_sync del_timer

struct work_struct { struct list_head node; void (*function)(struct work_struct *); };
void schedule_work(struct work_struct *work);
#define INIT_WORK(work, run) (*(work) = (struct work_struct){ .function = run })
#define alloc_workqueue(...) kzalloc(1, GFP_KERNEL)
#define destroy_workqueue kfree
#define queue_work(queue, work) schedule_work(work)
#define flush_work MISSING_VOID

/* Only a port with a `vdc-timeout` starts delayed work. */
struct delayed_work { struct work_struct work; };
#define INIT_DELAYED_WORK(delayed, run) INIT_WORK(&(delayed)->work, run)
#define mod_delayed_work(queue, ...) MISSING_VOID(__VA_ARGS__)
#define cancel_delayed_work IGNORED
#define cancel_delayed_work_sync IGNORED

struct completion { bool done; };
#define init_completion(completion) ((completion)->done = false)
#define complete(completion) ((completion)->done = true)
void wait_for_completion(struct completion *completion);

/* Runs the interrupt, work and timers that are due, and says whether there were any. */
bool run_pending(void);
/* Sleeps until something may be due, or `fd` (unless negative) is readable. */
void idle(int fd);
/* Whether SIGTERM has come. */
bool asked_to_stop(void);

/* The domain and its one port: machine.c */

typedef enum { IRQ_HANDLED } irqreturn_t;
int request_irq(unsigned irq, irqreturn_t (*handler)(int, void *), int flags, const char *name,
                void *argument);
void enable_irq(unsigned irq);
void free_irq(unsigned irq, void *argument);
bool deliver_interrupt(void);
int interrupt_fd(void);

struct device { struct device *parent; void *driver_data; };
struct device_driver {};
struct vio_device_id { const char *type; };
#define dev_get_drvdata(device) ((device)->driver_data)
#define dev_set_drvdata(device, data) ((device)->driver_data = data)
#define dev_name(device) "port"
#define device_find_child(parent, data, matches) (IGNORED(data, matches), NULL)
#define put_device IGNORED

/* The machine description is one node, which is its own parent and has every property. */
struct mdesc_handle { const char *name; const void *value; };
union md_node_info {};
#define MDESC_NODE_NULL (~0ULL)
struct mdesc_handle *mdesc_grab(void);
const void *mdesc_get_property(struct mdesc_handle *md, u64 node, const char *name, int *length);
#define mdesc_release IGNORED
#define mdesc_node_by_name IGNORED
#define mdesc_arc_target IGNORED
#define mdesc_for_each_arc(arc, md, node, type) for (arc = 0; arc < 1; arc++)

/*
 * Loads the drivers and probes a port on the channel at `path`. `properties` ends with an entry
 * without a name. Gives the driver's state for the port.
 */
enum channel_end { GUEST_END, SERVICE_END };
struct vio_driver_state *boot(const char *path, enum channel_end end,
                              struct mdesc_handle *properties);

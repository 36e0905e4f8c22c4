/* The domain's RAM, and the allocators on it. */
#include <fcntl.h>
#include <sys/mman.h>

#include <ldoms_channel.h>

#define RAM_SIZE (256UL << 20)
/* Above 4 GiB, so that an address cut to 32 bits is noticed. */
#define RAM_BASE 0x3f0000000UL
#define SMALLEST_SHIFT 6
#define POISON 0x6b

static u8 *ram;
static size_t ram_used;
/* Blocks are a power of 2 long and aligned to that. Each page holds blocks of one size. */
static u8 shift_of_page[RAM_SIZE / PAGE_SIZE];
static void *free_blocks[64];

struct ldoms_memory make_ram(void)
{
    int memfd = memfd_create("ram", MFD_ALLOW_SEALING);
    if (ftruncate(memfd, RAM_SIZE) || fcntl(memfd, F_ADD_SEALS, F_SEAL_SHRINK))
        err(1, "cannot make the RAM");
    ram = mmap(NULL, RAM_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, memfd, 0);
    if (ram == MAP_FAILED)
        err(1, "cannot map the RAM");
    return (struct ldoms_memory){ memfd, RAM_BASE, RAM_SIZE };
}

unsigned long __pa(const void *address)
{
    size_t offset = (const u8 *)address - ram;
    BUG_ON(offset >= RAM_SIZE);
    return RAM_BASE + offset;
}

static int shift_for(size_t size, int at_least)
{
    while (size > 1UL << at_least)
        at_least++;
    return at_least;
}

int get_order(size_t size)
{
    return shift_for(size, PAGE_SHIFT) - PAGE_SHIFT;
}

static void add_blocks(int shift)
{
    size_t size = PAGE_ALIGN(1UL << shift), start = DIV_ROUND_UP(ram_used, size) * size;
    ram_used = start + size;
    BUG_ON(ram_used > RAM_SIZE);
    shift_of_page[start / PAGE_SIZE] = shift;
    for (size_t block = start; block < ram_used; block += 1UL << shift)
        kfree(ram + block);
}

void *kmalloc(size_t size, int flags)
{
    int shift = shift_for(size, SMALLEST_SHIFT);
    if (!free_blocks[shift])
        add_blocks(shift);
    void **block = free_blocks[shift];
    free_blocks[shift] = *block;
    return block;
}

void *kzalloc(size_t size, int flags)
{
    return memset(kmalloc(size, flags), 0, size);
}

/* The poison shows up a peer that reads a buffer after giving it back. */
void kfree(void *block)
{
    if (!block)
        return;
    int shift = shift_of_page[(__pa(block) - RAM_BASE) / PAGE_SIZE];
    memset(block, POISON, 1UL << shift);
    *(void **)block = free_blocks[shift];
    free_blocks[shift] = block;
}

static bool is_taken(struct iommu_map_table *table, unsigned long index)
{
    return table->map[index / 8] >> index % 8 & 1;
}

static void flip_range(struct iommu_map_table *table, unsigned long first, unsigned long count,
                       bool taken_now)
{
    for (unsigned long index = first; index < first + count; index++) {
        BUG_ON(is_taken(table, index) != taken_now);
        table->map[index / 8] ^= 1 << index % 8;
    }
}

long allocate_range(struct iommu_map_table *table, unsigned long count)
{
    unsigned long run = 0;
    for (unsigned long step = 0; step < table->poolsize + count; step++) {
        if (table->cursor == table->poolsize)
            table->cursor = run = 0;
        run = is_taken(table, table->cursor++) ? 0 : run + 1;
        if (run == count) {
            flip_range(table, table->cursor - count, count, false);
            return table->cursor - count;
        }
    }
    return IOMMU_ERROR_CODE;
}

void free_range(struct iommu_map_table *table, unsigned long first, unsigned long count)
{
    flip_range(table, first, count, true);
}

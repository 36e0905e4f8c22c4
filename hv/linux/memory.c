// SPDX-License-Identifier: GPL-2.0
/*
 * The memory of one session. It has a descriptor of its own, so that a mapping which outlives
 * the channel's descriptor keeps the pages but not the channel.
 */
#include <linux/anon_inodes.h>
#include <linux/fs.h>
#include <linux/mm.h>
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/slab.h>

#include "ldcdev.h"

/* A queue is aligned to its size, so it lies in one chunk, and is contiguous as it must be. */
#define CHUNK_SIZE	(LDCDEV_MAX_QUEUE * LDC_PACKET_SIZE)
#define CHUNK_FLAGS	(GFP_KERNEL_ACCOUNT | __GFP_ZERO | __GFP_RETRY_MAYFAIL | __GFP_NOWARN)

struct ldcdev_memory {
	struct kref references;
	u64 size;
	size_t count;
	void *chunks[];
};

static void free_memory(struct kref *references)
{
	struct ldcdev_memory *memory = container_of(references, struct ldcdev_memory, references);

	while (memory->count)
		free_pages_exact(memory->chunks[--memory->count], CHUNK_SIZE);
	kvfree(memory);
}

void ldcdev_memory_put(struct ldcdev_memory *memory)
{
	kref_put(&memory->references, free_memory);
}

struct ldcdev_memory *ldcdev_memory_new(u64 size)
{
	size_t count = DIV_ROUND_UP(size, CHUNK_SIZE);
	struct ldcdev_memory *memory;

	if (!size || size > LDCDEV_MAX_MEMORY || !IS_ALIGNED(size, LDC_PAGE_SIZE))
		return ERR_PTR(-EINVAL);
	memory = kvzalloc(struct_size(memory, chunks, count), GFP_KERNEL_ACCOUNT);
	if (!memory)
		return ERR_PTR(-ENOMEM);
	kref_init(&memory->references);
	memory->size = size;
	while (memory->count < count && !fatal_signal_pending(current)) {
		void *chunk = alloc_pages_exact(CHUNK_SIZE, CHUNK_FLAGS);

		if (!chunk)
			break;
		memory->chunks[memory->count++] = chunk;
	}
	if (memory->count == count)
		return memory;
	ldcdev_memory_put(memory);
	return ERR_PTR(-ENOMEM);
}

/*
 * The byte at a process's address, or NULL unless `length` bytes from there are its own. They are
 * contiguous only as far as the next multiple of CHUNK_SIZE.
 */
void *ldcdev_memory_at(const struct ldcdev_memory *memory, u64 address, u64 length)
{
	u64 offset = address - LDC_MEMORY_BASE;

	if (offset >= memory->size || length > memory->size - offset)
		return NULL;
	return memory->chunks[offset / CHUNK_SIZE] + offset % CHUNK_SIZE;
}

static int memory_mmap(struct file *file, struct vm_area_struct *vma)
{
	struct ldcdev_memory *memory = file->private_data;
	unsigned long offset, length = vma->vm_end - vma->vm_start;
	int error = 0;

	if (!(vma->vm_flags & VM_SHARED) || vma->vm_pgoff || length > memory->size)
		return -EINVAL;
	vm_flags_set(vma, VM_DONTEXPAND);
	for (offset = 0; offset < length && !error; offset += PAGE_SIZE) {
		void *page = ldcdev_memory_at(memory, LDC_MEMORY_BASE + offset, PAGE_SIZE);

		error = vm_insert_page(vma, vma->vm_start + offset, virt_to_page(page));
	}
	return error;
}

static int memory_release(struct inode *inode, struct file *file)
{
	ldcdev_memory_put(file->private_data);
	return 0;
}

static const struct file_operations memory_operations = {
	.owner = THIS_MODULE,
	.mmap = memory_mmap,
	.release = memory_release,
};

int ldcdev_memory_descriptor(struct ldcdev_memory *memory)
{
	int descriptor;

	kref_get(&memory->references);
	descriptor = anon_inode_getfd("[ldc]", &memory_operations, memory, O_RDWR | O_CLOEXEC);
	if (descriptor < 0)
		ldcdev_memory_put(memory);
	return descriptor;
}
